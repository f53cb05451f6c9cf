//! Counts calls in flight against the concurrency limit.

use std::collections::HashMap;

use smol_str::SmolStr;

use crate::{LaneId, LanePolicy, PermitShare, permit_shares};

/// Each concurrency key has a gate of the full size, and calls without a key share one.
#[derive(Debug, Default)]
pub(crate) struct Permits {
    limit: Option<u32>,
    shares: Vec<PermitShare>,
    /// Permits held, by lane.
    unkeyed: Vec<u64>,
    /// Only keys that hold a permit.
    keyed: HashMap<SmolStr, Vec<u64>>,
    held_by_lane: Vec<usize>,
}

impl Permits {
    pub(crate) fn limit(&self) -> Option<u32> {
        self.limit
    }

    /// Each lane's part of the limit. Empty if there is no limit.
    pub(crate) fn shares(&self) -> &[PermitShare] {
        &self.shares
    }

    pub(crate) fn held_by(&self, lane: LaneId) -> usize {
        self.held_by_lane[lane.0]
    }

    /// Shrinking revokes nothing: the gate stays shut until enough calls have ended.
    pub(crate) fn resize(&mut self, lanes: &[LanePolicy], limit: Option<u32>) {
        self.limit = limit;
        self.shares = limit.map_or_else(Vec::new, |limit| permit_shares(lanes, limit.into()));
        if lanes.len() > self.unkeyed.len() {
            self.held_by_lane.resize(lanes.len(), 0);
            for held in self.keyed.values_mut().chain([&mut self.unkeyed]) {
                held.resize(lanes.len(), 0);
            }
        }
    }

    pub(crate) fn has_room(&self, lane: LaneId, key: Option<&str>, own_limit: Option<u32>) -> bool {
        let held = match key {
            None => self.unkeyed.as_slice(),
            Some(key) => self.keyed.get(key).map_or(&[][..], Vec::as_slice),
        };
        let held_by = |lane: usize| held.get(lane).copied().unwrap_or(0);
        let total: u64 = held.iter().sum();
        if own_limit.is_some_and(|limit| total >= limit.max(1).into()) {
            return false;
        }
        let Some(limit) = self.limit else {
            return true;
        };
        total + self.kept_from(lane, held_by) < limit.into()
            && held_by(lane.0) < self.shares[lane.0].cap
    }

    /// The permits that `lane` must leave for the unused reserves of the others.
    pub(crate) fn kept_from(&self, lane: LaneId, held_by: impl Fn(usize) -> u64) -> u64 {
        // After a shrink others may hold more than their due; a lane's own reserve comes first.
        if held_by(lane.0) < self.shares[lane.0].reserve {
            return 0;
        }
        let others = self.shares.iter().enumerate().filter(|(i, _)| *i != lane.0);
        (others.map(|(other, share)| share.reserve.saturating_sub(held_by(other)))).sum()
    }

    pub(crate) fn take(&mut self, lane: LaneId, key: Option<&SmolStr>) {
        let lanes = self.unkeyed.len();
        let held = match key {
            None => &mut self.unkeyed,
            Some(key) => (self.keyed.entry(key.clone())).or_insert_with(|| vec![0; lanes]),
        };
        held[lane.0] += 1;
        self.held_by_lane[lane.0] += 1;
    }

    pub(crate) fn release(&mut self, lane: LaneId, key: Option<&str>) {
        self.held_by_lane[lane.0] -= 1;
        let Some(key) = key else {
            self.unkeyed[lane.0] -= 1;
            return;
        };
        if let Some(held) = self.keyed.get_mut(key) {
            held[lane.0] -= 1;
            if held.iter().all(|count| *count == 0) {
                self.keyed.remove(key);
            }
        }
    }
}
