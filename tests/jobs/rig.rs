//! A runtime with jobs, its store, and an emulator behind it.

use std::time::Duration;

use jiff::Timestamp;
use quotalane::jobs::{Job, JobCounts, JobQuery, JobRequest, Jobs};
use quotalane::{Config, Runtime};
use quotalane_sim::emulator::{self, Emulator};
use quotalane_test_servers::{PATIENCE, Redis, until};
use serde_json::json;
use tempfile::TempDir;
use tokio::time::timeout;

pub(crate) const CHAT: &str = "/v1/chat/completions";
/// Cargo sets this variable for a test, and a test cannot set one of its own.
pub(crate) const KEY: &str = env!("CARGO_PKG_NAME");
/// A Monday, 04:00 in Los Angeles.
const START: &str = "2027-01-04T12:00:00Z";

pub(crate) enum Store {
    Sqlite(TempDir),
    Redis(Redis),
}

pub(crate) struct Rig {
    pub(crate) jobs: Jobs,
    pub(crate) runtime: Runtime,
    pub(crate) emulator: Emulator,
    store: Store,
    started: Timestamp,
}

impl Store {
    pub(crate) fn sqlite() -> Self {
        Self::Sqlite(TempDir::new().unwrap())
    }

    pub(crate) async fn redis() -> Self {
        Self::Redis(Redis::start().await)
    }

    /// The models `openai`, `anthropic` and `gemini` are each at the provider of that name.
    fn config(&self, emulator: &Emulator, more: &str) -> Config {
        let url = match self {
            Self::Sqlite(folder) => {
                format!("sqlite://{}", folder.path().join("state.db").display())
            }
            Self::Redis(redis) => redis.url(),
        };
        let providers = ["openai", "anthropic", "gemini"].map(|api| {
            let url = emulator.url();
            format!(
                "providers.{api} = {{ api = '{api}', base_url = '{url}', api_key_env = 'CARGO_PKG_NAME' }}\n\
                 models.{api}.provider = '{api}'\n"
            )
        });
        format!("store.url = '{url}'\n{}{more}", providers.concat())
            .parse()
            .unwrap()
    }
}

pub(crate) fn start_time() -> Timestamp {
    START.parse().unwrap()
}

pub(crate) async fn provider() -> Emulator {
    Emulator::start(emulator::Config::default().without_latency())
        .await
        .unwrap()
}

async fn boot(config: Config, now: Timestamp) -> (Runtime, Jobs) {
    let runtime = Runtime::builder(config)
        .wall_time(now)
        .start()
        .await
        .unwrap();
    let client = reqwest::Client::builder().no_proxy().build().unwrap();
    let jobs = Jobs::start(runtime.gate(), client).await.unwrap();
    (runtime, jobs)
}

impl Rig {
    pub(crate) async fn start(store: Store, config: &str) -> Self {
        Self::start_at(start_time(), store, config).await
    }

    pub(crate) async fn start_at(started: Timestamp, store: Store, config: &str) -> Self {
        let emulator = provider().await;
        let (runtime, jobs) = boot(store.config(&emulator, config), started).await;
        Self {
            jobs,
            runtime,
            emulator,
            store,
            started,
        }
    }

    /// Stops, and starts again with a calendar that is so long after the first start.
    pub(crate) async fn restart(&mut self, config: &str, later: Duration) {
        self.runtime.shutdown().await;
        (self.runtime, self.jobs) = boot(
            self.store.config(&self.emulator, config),
            self.started + later,
        )
        .await;
    }

    /// Puts a provider in place that knows nothing of what went before, and gives the old one.
    pub(crate) async fn swap_provider(&mut self, other: Emulator, config: &str) -> Emulator {
        let old = std::mem::replace(&mut self.emulator, other);
        self.reload(config).await;
        old
    }

    pub(crate) async fn reload(&self, config: &str) {
        self.runtime
            .reload(self.store.config(&self.emulator, config))
            .await
            .unwrap();
    }

    pub(crate) async fn submit(&self, request: JobRequest) -> String {
        self.jobs.submit(request).await.unwrap().id
    }

    /// So many jobs for `model`, numbered in their `custom_id`.
    pub(crate) async fn submit_many(&self, model: &str, count: usize) {
        let jobs =
            (0..count).map(|number| ask(model, &number.to_string()).custom_id(number.to_string()));
        self.jobs.submit_all(jobs.collect()).await.unwrap();
    }

    pub(crate) async fn get(&self, id: &str) -> Job {
        self.jobs.get(id).await.unwrap()
    }

    pub(crate) async fn finished(&self, id: &str) -> Job {
        timeout(PATIENCE, self.jobs.wait(id))
            .await
            .unwrap()
            .unwrap()
    }

    pub(crate) async fn all(&self) -> Vec<Job> {
        let query = JobQuery::default().limit(1_000).with_responses();
        self.jobs.list(query).await.unwrap().jobs
    }

    pub(crate) async fn counts(&self) -> JobCounts {
        self.jobs.counts(None).await.unwrap()
    }

    pub(crate) async fn until(&self, is_so: impl Fn(JobCounts) -> bool) {
        until("the jobs stand so", async || is_so(self.counts().await)).await;
    }

    /// The direct calls that the provider has had.
    pub(crate) fn calls(&self) -> usize {
        let is_call = |path: &str| {
            [CHAT, "/v1/messages", ":generateContent"]
                .iter()
                .any(|it| path.ends_with(it))
        };
        (self
            .emulator
            .requests()
            .iter()
            .filter(|it| is_call(&it.path)))
        .count()
    }
}

pub(crate) fn ask(model: &str, prompt: &str) -> JobRequest {
    let chat = json!({ "model": model, "max_tokens": 16, "messages": [{ "role": "user", "content": prompt }] });
    let (path, body) = match model {
        "gemini" => (
            "/v1beta/models/gemini:generateContent",
            json!({ "contents": [{ "parts": [{ "text": prompt }] }] }),
        ),
        "anthropic" => ("/v1/messages", chat),
        _ => (CHAT, chat),
    };
    // With line breaks, which a batch's lines cannot have.
    JobRequest::new(path, format!("{body:#}"))
}

pub(crate) fn chat() -> JobRequest {
    ask("openai", "Hello")
}
