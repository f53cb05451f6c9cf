//! A map that is bounded in bytes and in age. The oldest entry leaves first.

use std::collections::{BTreeMap, HashMap};

use tokio::time::Instant;

use super::identity::Digest;
use crate::config::Retention;

/// What an entry takes beside its value.
const ENTRY_BYTES: usize = 512;

pub(super) struct Shelf<T> {
    pub(super) retention: Retention,
    entries: HashMap<Digest, Entry<T>>,
    by_age: BTreeMap<u64, (Instant, Digest)>,
    next_serial: u64,
    size: usize,
}

struct Entry<T> {
    value: T,
    serial: u64,
    size: usize,
}

impl<T> Default for Shelf<T> {
    fn default() -> Self {
        Self {
            retention: Retention::default(),
            entries: HashMap::new(),
            by_age: BTreeMap::new(),
            next_serial: 0,
            size: 0,
        }
    }
}

impl<T> Shelf<T> {
    pub(super) fn get(&mut self, now: Instant, key: &Digest) -> Option<&T> {
        self.trim(now);
        self.entries.get(key).map(|entry| &entry.value)
    }

    pub(super) fn put(&mut self, now: Instant, key: Digest, value: T, size: usize) {
        self.remove(&key);
        let (serial, size) = (self.next_serial, size + ENTRY_BYTES);
        self.next_serial += 1;
        self.size += size;
        self.by_age.insert(serial, (now, key));
        self.entries.insert(
            key,
            Entry {
                value,
                serial,
                size,
            },
        );
        self.trim(now);
    }

    fn trim(&mut self, now: Instant) {
        while let Some((_, &(stored, key))) = self.by_age.first_key_value()
            && (self.size > self.retention.max_size || now >= stored + self.retention.ttl)
        {
            self.remove(&key);
        }
    }

    fn remove(&mut self, key: &Digest) {
        if let Some(entry) = self.entries.remove(key) {
            self.by_age.remove(&entry.serial);
            self.size -= entry.size;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn the_oldest_entries_leave_for_room_and_all_leave_in_time() {
        let (mut shelf, start) = (Shelf::default(), Instant::now());
        shelf.retention.max_size = 3 * (1_000 + ENTRY_BYTES);
        for key in [1, 2, 1, 3, 4] {
            shelf.put(start, [key; 32], key, 1_000);
        }
        let end = start + shelf.retention.ttl;
        let mut kept = |now| {
            (1..=4)
                .filter_map(|key| shelf.get(now, &[key; 32]).copied())
                .collect::<Vec<_>>()
        };

        assert_eq!(
            kept(end.checked_sub(Duration::from_millis(1)).unwrap()),
            [1, 3, 4]
        );
        assert_eq!(kept(end), [0; 0]);
        assert_eq!(shelf.size, 0);
    }
}
