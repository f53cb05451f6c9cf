//! At most one timer for each key, the soonest first.

use std::collections::{BTreeMap, BTreeSet};

use crate::Moment;

#[derive(Debug)]
pub(crate) struct Timers<K> {
    in_order: BTreeSet<(Moment, K)>,
    by_key: BTreeMap<K, Moment>,
}

impl<K> Default for Timers<K> {
    fn default() -> Self {
        Self {
            in_order: BTreeSet::new(),
            by_key: BTreeMap::new(),
        }
    }
}

impl<K: Ord + Clone> Timers<K> {
    /// An earlier one stands.
    pub(crate) fn set(&mut self, key: &K, at: Moment) {
        if at < self.by_key.get(key).copied().unwrap_or(Moment::NEVER) {
            self.forget(key);
            self.by_key.insert(key.clone(), at);
            self.in_order.insert((at, key.clone()));
        }
    }

    pub(crate) fn forget(&mut self, key: &K) {
        if let Some((key, at)) = self.by_key.remove_entry(key) {
            self.in_order.remove(&(at, key));
        }
    }

    pub(crate) fn next(&self) -> Moment {
        self.in_order.first().map_or(Moment::NEVER, |(at, _)| *at)
    }

    pub(crate) fn take_due(&mut self, now: Moment) -> Option<K> {
        if self.next() > now {
            return None;
        }
        let (_, key) = self.in_order.pop_first()?;
        self.by_key.remove(&key);
        Some(key)
    }
}
