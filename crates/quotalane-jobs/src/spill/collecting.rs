//! Stores the results of a batch that has ended, as they arrive.

use bytes::Bytes;
use http::Request;
use http_body_util::BodyExt;
use quotalane_core::Spend;
use quotalane_http::BoxError;
use quotalane_providers::Endpoint;
use quotalane_providers::batch::{BatchApi, Ended, ItemResult, Unexpected};
use quotalane_runtime::layers::GateExt;
use quotalane_store::jobs::{Move, Payload};
use tokio::time::timeout;

use super::batch::{Batch, BatchError, JOBS_PER_STEP, MAX_REPLY_BYTES, Stage};
use crate::JobState;
use crate::context::put_back;
use crate::record::Note;

const BYTES_PER_STEP: usize = 4 << 20;

struct Collector<'a> {
    batch: &'a Batch,
    endpoint: Endpoint,
    unwritten: Vec<(String, Bytes)>,
    spent: Spend,
    /// A result has an id that is not from this batch.
    has_stranger: bool,
}

impl Batch {
    /// What the results cost, or `None` if they show that this is somebody else's batch.
    pub(super) async fn collect(
        &self,
        api: &BatchApi,
        ended: Ended,
    ) -> Result<Option<Spend>, BatchError> {
        let mut collector = Collector {
            batch: self,
            endpoint: self.blank_request()?.0,
            unwritten: Vec::new(),
            spent: Spend::default(),
            has_stranger: false,
        };
        for result in ended.results {
            collector.take(result).await?;
        }
        for download in ended.downloads {
            collector.download(api, download).await?;
        }
        collector.write().await?;
        Ok((!collector.is_mistaken()).then_some(collector.spent))
    }
}

impl Collector<'_> {
    fn is_mistaken(&self) -> bool {
        self.has_stranger && matches!(self.batch.record.stage, Stage::Presumed(_))
    }

    async fn download(
        &mut self,
        api: &BatchApi,
        request: Request<Bytes>,
    ) -> Result<(), BatchError> {
        let context = &self.batch.context;
        let patience = context.config().settings.timeout;
        let reply = timeout(patience, (context.sender.send)(request)).await;
        let mut reply = reply.map_err(BoxError::from)??;
        if !reply.status().is_success() {
            return Err(BatchError::Status(reply.status()));
        }
        let mut line = Vec::new();
        while !self.is_mistaken() {
            let frame = timeout(patience, reply.frame()).await;
            let frame = frame.map_err(BoxError::from)?.transpose()?;
            let is_over = frame.is_none();
            let data = frame.map_or(Bytes::from_static(b"\n"), |it| {
                it.into_data().unwrap_or_default()
            });
            for piece in data.split_inclusive(|byte| *byte == b'\n') {
                line.extend_from_slice(piece);
                if line.len() > MAX_REPLY_BYTES {
                    return Err(Unexpected.into());
                } else if piece.ends_with(b"\n") {
                    // The job of a line that cannot be read is requeued, as one without a result.
                    if let Ok(result) = api.read_result(&line) {
                        self.take(result).await?;
                    }
                    line.clear();
                }
            }
            if is_over {
                break;
            }
        }
        Ok(())
    }

    async fn take(&mut self, result: ItemResult) -> Result<(), BatchError> {
        let job = (result.id.strip_prefix(&self.batch.name)).and_then(|it| it.strip_prefix('-'));
        self.has_stranger |= job.is_none();
        let Some((job, reply)) = job.zip(result.reply) else {
            return Ok(());
        };
        let reply = Bytes::from(String::from(Box::<str>::from(reply)));
        self.spent = self.spent.plus(self.cost(reply.clone()));
        self.unwritten.push((job.to_owned(), reply));
        let bytes: usize = self.unwritten.iter().map(|(_, reply)| reply.len()).sum();
        if self.unwritten.len() >= JOBS_PER_STEP || bytes >= BYTES_PER_STEP {
            self.write().await?;
        }
        Ok(())
    }

    /// At the price of a direct call. Without usage, it keeps its part of what was reserved.
    fn cost(&self, reply: Bytes) -> Spend {
        let (context, record) = (&self.batch.context, &self.batch.record);
        let Some((reserved, _)) = record.reserved else {
            return Spend::default();
        };
        let now = context.now().into();
        let mut reader = self.endpoint.reader(Some("application/json"), false, now);
        reader.feed(reply);
        reader.flush();
        let priced = reader.usage().and_then(|usage| {
            let (model, _) = context.gate.registry().resolve(&record.model).ok()?;
            Some(model.spend(usage))
        });
        priced.unwrap_or(reserved.split(record.size))
    }

    async fn write(&mut self) -> Result<(), BatchError> {
        let (batch, context) = (self.batch, &self.batch.context);
        let ids = self.unwritten.iter().map(|(id, _)| id.clone()).collect();
        let stored = context.store.get(ids, Payload::None).await?;
        let moves = self.unwritten.drain(..).map(|(id, reply)| {
            let job = stored.iter().find(|job| job.id == id);
            let change = Move {
                attempts: job.map(|job| job.attempts + 1),
                note: Some(Note::text(Some(200), None)),
                reply: Some(reply.into()),
                ..context.finish(put_back(id, &batch.name), JobState::Succeeded)
            };
            (change, &batch.queue)
        });
        context.commit(moves.collect()).await?;
        Ok(())
    }
}
