//! The last three hours, minute by minute. Old minutes go when a new one begins.

use std::collections::VecDeque;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use smol_str::SmolStr;

use super::counts::Minute;
use super::groups::{Groups, Key};
use super::{Counts, GroupBy, Report, Sample, Tally};
use crate::Moment;
use crate::ledger::lock;

const MINUTES: u64 = 180;
pub(super) const MAX_MODELS: usize = 128;
/// Of each kind, over all models.
pub(super) const MAX_GROUPS: usize = 500;
/// Doubling would leave a full series with room for 256 minutes.
const GROWTH: usize = 12;

/// What a running gate remembers. Each model has a lock of its own.
#[derive(Debug)]
pub struct Recent {
    started: Minute,
    models: Mutex<Vec<ModelUsage>>,
    /// How many more names of each kind there may be.
    room: [AtomicUsize; GroupBy::ALL.len()],
}

/// One model's part. It stays in [`Recent`] after the model has stopped.
#[derive(Clone, Debug)]
pub struct ModelUsage {
    /// `None` if there was no room for it.
    name: Option<SmolStr>,
    minutes: Arc<Mutex<Minutes>>,
}

#[derive(Debug, Default)]
struct Minutes {
    /// The first minute that is kept.
    oldest: Minute,
    /// In the order of [`GroupBy::ALL`].
    groups: [Groups<Series>; GroupBy::ALL.len()],
}

/// The minutes in which a group had attempts, oldest first.
#[derive(Clone, Debug, Default)]
struct Series(VecDeque<(Minute, Counts)>);

impl Recent {
    /// Remembers nothing from before `now`.
    pub fn new(now: Moment) -> Self {
        Self {
            started: Minute::of(now),
            models: Mutex::default(),
            room: GroupBy::ALL.map(|_| AtomicUsize::new(MAX_GROUPS)),
        }
    }

    /// Where the attempts of the model called `name` are counted.
    pub fn of_model(&self, now: Moment, name: &SmolStr) -> ModelUsage {
        let mut models = lock(&self.models);
        let is_running = |it: &ModelUsage| Arc::strong_count(&it.minutes) > 1;
        models.retain(|it| is_running(it) || !self.current(now, &mut lock(&it.minutes)).is_empty());
        let has_room = models.iter().filter(|it| it.name.is_some()).count() < MAX_MODELS;
        let own = models.iter().find(|it| it.name.as_ref() == Some(name));
        let is_spare = |it: &&ModelUsage| !has_room && it.name.is_none() && !is_running(it);
        let spare = || models.iter().find(is_spare);
        own.or_else(spare).cloned().unwrap_or_else(|| {
            let (name, minutes) = (has_room.then(|| name.clone()), Arc::default());
            models.push_mut(ModelUsage { name, minutes }).clone()
        })
    }

    /// Counts an attempt of `model` that ended at `now`.
    pub fn add(&self, now: Moment, model: &ModelUsage, sample: &Sample<'_>) {
        let mut minutes = lock(&model.minutes);
        if minutes.oldest != oldest_at(now) && self.room.iter().any(|it| it.load(Relaxed) == 0) {
            self.expire_idle(now);
        }
        let (minutes, minute) = (self.current(now, &mut minutes), Minute::of(sample.at));
        if minute < minutes.oldest {
            return;
        }
        for by in GroupBy::ALL {
            let (room, take) = (&self.room[by as usize], |room: usize| room.checked_sub(1));
            let finds_room = || room.fetch_update(Relaxed, Relaxed, take).is_ok();
            minutes.groups[by as usize].update(sample.key(by), finds_room, |it| {
                it.add(minute, &sample.counts)
            });
        }
    }

    /// The minute of `now` and the 179 before it, or as many as have passed. Each model's calls
    /// wait only while its own part is copied.
    pub fn report(&self, now: Moment, by: GroupBy) -> Report {
        let (mut tally, last) = (Tally::new(by), Minute::of(now));
        tally.period = Some((self.started.max(oldest_at(now)).min(last), last));
        let models = lock(&self.models).clone();
        for model in models {
            let groups = self.current(now, &mut lock(&model.minutes)).groups[by as usize].clone();
            let model = model.name.as_deref().map_or(Key::Other, Key::Named);
            for (group, Series(minutes)) in groups.iter() {
                for (minute, counts) in minutes {
                    tally.add_minute((model, group), *minute, counts);
                }
            }
        }
        tally.finish()
    }

    /// Frees the names that idle models hold, and waits for no lock.
    fn expire_idle(&self, now: Moment) {
        for model in self.models.try_lock().iter().flat_map(|it| it.iter()) {
            if let Ok(mut minutes) = model.minutes.try_lock() {
                self.current(now, &mut minutes);
            }
        }
    }

    /// `minutes` without those that are over, or that a clock set back has put in the future.
    fn current<'a>(&self, now: Moment, minutes: &'a mut Minutes) -> &'a mut Minutes {
        let oldest = oldest_at(now);
        if std::mem::replace(&mut minutes.oldest, oldest) != oldest {
            for (groups, room) in minutes.groups.iter_mut().zip(&self.room) {
                let freed = groups.retain(|Series(minutes)| {
                    minutes
                        .retain(|(minute, _)| (oldest.0..=oldest.0 + MINUTES).contains(&minute.0));
                    !minutes.is_empty()
                });
                room.fetch_add(freed, Relaxed);
            }
        }
        minutes
    }
}

fn oldest_at(now: Moment) -> Minute {
    Minute(Minute::of(now).0.saturating_sub(MINUTES - 1))
}

impl Minutes {
    fn is_empty(&self) -> bool {
        self.groups[0].iter().all(|(_, series)| series.0.is_empty())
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
