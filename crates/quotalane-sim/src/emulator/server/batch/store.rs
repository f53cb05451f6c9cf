//! Keeps the batches. When full it refuses, since forgetting one would look like a client's bug.

use std::collections::VecDeque;

use super::{Api, Batch, BatchFault, Draft, invalid, item::Item, openai::Files};
use crate::emulator::server::wire::Problem;

const MAX_BATCHES: usize = 4_096;
pub(super) const MAX_BYTES: usize = 256 << 20;

#[derive(Debug, Default)]
pub(in crate::emulator::server) struct Store {
    pub(in crate::emulator::server) faults: VecDeque<BatchFault>,
    pub(super) files: Files,
    batches: Vec<Batch>,
    bytes: usize,
}

impl Store {
    pub(super) fn create(&mut self, api: Api, draft: Draft) -> Result<&Batch, Problem> {
        let bytes =
            draft.items.iter().map(Item::bytes).sum::<usize>() + draft.echo.to_string().len();
        if self.batches.len() >= MAX_BATCHES || self.bytes + bytes > MAX_BYTES {
            return Err(invalid("the emulator has no room for another batch"));
        }
        let fault = match self.faults.pop_front() {
            Some(BatchFault::Refused) => return Err(invalid("the batch is not valid")),
            Some(BatchFault::Unavailable) => return Err(Problem::Overloaded),
            fault => fault,
        };
        self.bytes += bytes;
        let batch = Batch::new(api, self.batches.len() + 1, draft, fault);
        Ok(self.batches.push_mut(batch))
    }

    pub(super) fn find(&mut self, api: Api, id: &str) -> Result<&mut Batch, Problem> {
        self.batches
            .iter_mut()
            .find(|batch| batch.api == api && batch.id == id)
            .ok_or_else(|| Problem::NotFound(format!("there is no batch `{id}`")))
    }

    pub(super) fn newest_first(&self, api: Api) -> impl Iterator<Item = &Batch> {
        self.batches
            .iter()
            .rev()
            .filter(move |batch| batch.api == api)
    }

    pub(in crate::emulator::server) fn item_ids(&self) -> Vec<Vec<String>> {
        let ids = |batch: &Batch| {
            batch
                .draft
                .items
                .iter()
                .map(|item| item.id.clone())
                .collect()
        };
        self.batches.iter().map(ids).collect()
    }
}
