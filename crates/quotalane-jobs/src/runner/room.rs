//! Shares out what a process may hold, among the pairs of a tenant and a model.

use std::collections::hash_map::{Entry, HashMap};

use quotalane_core::fair_room;

use crate::attempt::Attempt;
use crate::record::Queue;

/// For the requests of all jobs that are held. The last one may go beyond it.
const MAX_BYTES: usize = 64 << 20;

type Owner = (Option<String>, String);

#[derive(Default)]
pub(super) struct Room {
    all: Taken,
    /// Only those that hold a job.
    owners: HashMap<Owner, Taken>,
}

#[derive(Clone, Copy, Default)]
struct Taken {
    jobs: usize,
    bytes: usize,
}

fn owner(queue: &Queue) -> Owner {
    (queue.tenant.clone(), queue.model.clone())
}

impl Room {
    /// How many more jobs, and bytes.
    pub(super) fn left_for(&self, queue: &Queue, max_jobs: usize) -> (usize, usize) {
        let own = self.owners.get(&owner(queue)).copied().unwrap_or_default();
        (
            fair_room(own.jobs, self.all.jobs, max_jobs),
            fair_room(own.bytes, self.all.bytes, MAX_BYTES),
        )
    }

    pub(super) fn take(&mut self, job: &Attempt) {
        let own = self.owners.entry(owner(&job.line.queue)).or_default();
        for taken in [&mut self.all, own] {
            (taken.jobs, taken.bytes) = (taken.jobs + 1, taken.bytes + job.bytes);
        }
    }

    pub(super) fn free(&mut self, job: &Attempt) {
        if let Entry::Occupied(mut own) = self.owners.entry(owner(&job.line.queue)) {
            for taken in [&mut self.all, own.get_mut()] {
                (taken.jobs, taken.bytes) = (taken.jobs - 1, taken.bytes - job.bytes);
            }
            if own.get().jobs == 0 {
                own.remove();
            }
        }
    }
}
