//! The last three hours, minute by minute. Old minutes go when a new one begins.

use std::collections::VecDeque;

use smol_str::SmolStr;

use super::counts::Minute;
use super::groups::{Groups, Key};
use super::{Counts, GroupBy, Report, Sample, Tally};
use crate::Moment;

const MINUTES: u64 = 180;
pub(super) const MAX_MODELS: usize = 128;
/// Of each kind, over all models.
pub(super) const MAX_GROUPS: usize = 500;
/// Doubling would leave a full series with room for 256 minutes.
const GROWTH: usize = 12;

/// What a running gate remembers.
#[derive(Debug)]
pub struct Recent {
    started: Minute,
    /// The first minute that is kept.
    oldest: Minute,
    /// Each model's groups, in the order of [`GroupBy::ALL`].
    models: Groups<[Groups<Series>; GroupBy::ALL.len()]>,
    model_room: usize,
    group_room: [usize; GroupBy::ALL.len()],
}

/// The minutes in which a group had attempts, oldest first.
#[derive(Clone, Debug, Default)]
struct Series(VecDeque<(Minute, Counts)>);

/// A copy of what one report needs, so that it can be worked out without holding up calls.
#[derive(Debug)]
pub struct Excerpt {
    by: GroupBy,
    period: (Minute, Minute),
    models: Vec<(Option<SmolStr>, Groups<Series>)>,
}

impl Recent {
    /// Remembers nothing from before `now`.
    pub fn new(now: Moment) -> Self {
        Self {
            started: Minute::of(now),
            oldest: Minute::default(),
            models: Groups::default(),
            model_room: MAX_MODELS,
            group_room: [MAX_GROUPS; GroupBy::ALL.len()],
        }
    }

    /// Counts an attempt that ended at `now`.
    pub fn add(&mut self, now: Moment, sample: &Sample<'_>) {
        self.expire(Minute::of(now));
        let minute = Minute::of(sample.at);
        if minute < self.oldest {
            return;
        }
        let model = Key::Named(sample.model);
        self.models.update(model, &mut self.model_room, |kinds| {
            for by in GroupBy::ALL {
                let room = &mut self.group_room[by as usize];
                kinds[by as usize]
                    .update(sample.key(by), room, |it| it.add(minute, &sample.counts));
            }
        });
    }

    /// The minute of `now` and the 179 before it, or as many as have passed.
    pub fn excerpt(&mut self, now: Moment, by: GroupBy) -> Excerpt {
        let now = Minute::of(now);
        self.expire(now);
        let named = (self.models.named.iter()).map(|(name, kinds)| (Some(name.clone()), kinds));
        let models = named.chain([(None, &self.models.other)]);
        Excerpt {
            by,
            period: (self.started.max(self.oldest).min(now), now),
            models: (models.map(|(name, kinds)| (name, kinds[by as usize].clone()))).collect(),
        }
    }

    fn expire(&mut self, now: Minute) {
        let oldest = Minute(now.0.saturating_sub(MINUTES - 1));
        if oldest <= self.oldest {
            return;
        }
        self.oldest = oldest;
        self.models.retain(&mut self.model_room, |kinds| {
            let mut is_used = false;
            for (groups, room) in kinds.iter_mut().zip(&mut self.group_room) {
                groups.retain(room, |Series(minutes)| {
                    minutes.drain(..minutes.partition_point(|(minute, _)| *minute < oldest));
                    is_used |= !minutes.is_empty();
                    !minutes.is_empty()
                });
            }
            is_used
        });
    }
}

impl Series {
    #[inline]
    fn add(&mut self, minute: Minute, counts: &Counts) {
        match self.0.back_mut() {
            Some((last, sum)) if *last == minute => sum.add(counts),
            _ => self.add_elsewhere(minute, counts),
        }
    }

    #[cold]
    fn add_elsewhere(&mut self, minute: Minute, counts: &Counts) {
        match self.0.binary_search_by_key(&minute, |(minute, _)| *minute) {
            Ok(index) => self.0[index].1.add(counts),
            Err(index) => {
                if self.0.len() == self.0.capacity() {
                    self.0.reserve_exact(GROWTH);
                }
                self.0.insert(index, (minute, *counts));
            }
        }
    }
}

impl Excerpt {
    /// Works the report out.
    pub fn report(self) -> Report {
        let mut tally = Tally::new(self.by);
        tally.period = Some(self.period);
        for (model, groups) in &self.models {
            let model = model.as_deref().map_or(Key::Other, Key::Named);
            for (group, Series(minutes)) in groups.iter() {
                for (minute, counts) in minutes {
                    tally.add_minute((model, group), *minute, counts);
                }
            }
        }
        tally.finish()
    }
}
