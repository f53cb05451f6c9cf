//! Turns a workload's job into an HTTP call.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use http::Extensions;
use quotalane::Call;
use quotalane_sim::emulator::{Emulator, OUTPUT_TOKENS_HEADER};
use quotalane_sim::workload::{Job, Source};
use serde_json::json;
use tokio::time::{Instant, timeout_at};

use crate::probe::Attempts;
use crate::way::Way;

#[derive(Clone)]
pub(crate) struct Caller {
    pub(crate) way: Way,
    pub(crate) emulator: Arc<Emulator>,
    pub(crate) source: Source,
}

pub(crate) struct Outcome {
    pub(crate) began: Instant,
    /// Until the last attempt left for the provider, or the call was given up unsent.
    pub(crate) waited: Duration,
    pub(crate) got_429: bool,
    pub(crate) answered: bool,
}

impl Caller {
    pub(crate) async fn call(&self, job: Job, give_up_at: Instant) -> Outcome {
        let began = Instant::now();
        let mut extensions = Extensions::new();
        let result = timeout_at(give_up_at, self.send(job, &mut extensions)).await;

        let attempts: Attempts = extensions.remove().unwrap_or_default();
        Outcome {
            began,
            waited: attempts.last_sent.unwrap_or_else(Instant::now) - began,
            got_429: attempts.got_429,
            answered: matches!(result, Ok(Ok(()))),
        }
    }

    async fn send(&self, job: Job, extensions: &mut Extensions) -> Result<()> {
        // The gate would count the prompt itself, but the workload's estimates are off on purpose.
        // The gateway cannot see this, and does count it.
        extensions.insert(Call::from_request().input_tokens(job.estimate.input));

        let body = json!({
            "model": self.source.model,
            "messages": [{ "role": "user", "content": self.emulator.prompt(job.actual.input) }],
            "max_completion_tokens": job.estimate.output,
        });
        let request = self
            .way
            .client
            .post(format!("{}/v1/chat/completions", self.way.next_origin()))
            .header("x-quotalane-lane", &self.source.lane)
            .header(OUTPUT_TOKENS_HEADER, job.actual.output)
            .json(&body)
            .build()?;

        let response = self
            .way
            .client
            .execute_with_extensions(request, extensions)
            .await?;
        let verdict = response.error_for_status_ref().map(drop);
        // Reading an error's body too keeps the connection open for the next call.
        response.bytes().await?;
        Ok(verdict?)
    }
}
