//! Gives each lane a number that it keeps through reloads, so that waiters keep their places.

use std::sync::OnceLock;

use quotalane_core::{LaneId, LanePolicy};
use smol_str::SmolStr;

use crate::error::Error;

/// All the lanes that one runtime's configs may have named.
pub(crate) const MAX_LANES: usize = 64;

/// A value for each lane that has ever existed. Reading one takes no lock.
pub(crate) struct PerLane<T>([OnceLock<Box<T>>; MAX_LANES]);

impl<T> Default for PerLane<T> {
    fn default() -> Self {
        Self(std::array::from_fn(|_| OnceLock::new()))
    }
}

impl<T> PerLane<T> {
    pub(crate) fn get_or_init(&self, lane: LaneId, init: impl FnOnce() -> T) -> &T {
        self.0[lane.0].get_or_init(|| Box::new(init()))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().filter_map(|it| Some(&**it.get()?))
    }

    pub(crate) fn get(&self, lane: LaneId) -> Option<&T> {
        self.0[lane.0].get().map(Box::as_ref)
    }
}

/// The lanes of the config in force.
#[derive(Debug, Default)]
pub struct Lanes {
    /// By [`LaneId`]. A lane that was removed stays, with no share, for its last waiters.
    pub policies: Vec<LanePolicy>,
    /// Those that calls may name, the top one first.
    pub(crate) open: Vec<LaneId>,
}

impl Lanes {
    /// These lanes after a change to `configured`, or `None` if that makes too many.
    pub(crate) fn changed_to(&self, configured: &[LanePolicy]) -> Option<Self> {
        let below_top = configured.first()?.priority.saturating_add(1);
        let removed = |lane: &LanePolicy| LanePolicy {
            name: lane.name.clone(),
            priority: lane.priority.max(below_top),
            paced: lane.paced,
            ..LanePolicy::default()
        };
        let mut policies: Vec<_> = self.policies.iter().map(removed).collect();
        let mut place = |lane: &LanePolicy| {
            let known = policies.iter().position(|it| it.name == lane.name);
            LaneId(known.unwrap_or_else(|| {
                policies.push(lane.clone());
                policies.len() - 1
            }))
        };
        let open: Vec<_> = configured.iter().map(&mut place).collect();
        for (id, lane) in std::iter::zip(&open, configured) {
            policies[id.0] = lane.clone();
            if let Some(pause) = &mut policies[id.0].pause {
                pause.lane = open[pause.lane.0];
            }
        }
        (policies.len() <= MAX_LANES).then_some(Self { policies, open })
    }

    /// The top lane, for a call that names none.
    pub fn find(&self, name: Option<&str>) -> Option<LaneId> {
        let is_named = |id: &LaneId| name.is_none_or(|name| self.policies[id.0].name == name);
        self.open.iter().copied().find(is_named)
    }

    /// The error for a call that names `lane`, which is none of these.
    pub fn unknown(&self, lane: &str) -> Error {
        Error::UnknownLane {
            lane: lane.to_owned(),
            known: self.names().map(ToString::to_string).collect(),
        }
    }

    /// The names of those that calls may name, the top one first.
    pub fn names(&self) -> impl Iterator<Item = &SmolStr> {
        self.open.iter().map(|id| &self.policies[id.0].name)
    }
}
