//! The demo's callers. Each has one call open at a time, so their load is bounded.

use std::f64::consts::TAU;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use http::Request;
use http::header::CONTENT_TYPE;
use http_body_util::{BodyExt, Full};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use quotalane_sim::emulator::{Emulator, OUTPUT_TOKENS_HEADER};
use serde_json::json;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

/// People come and go in waves of this length, which shows bulk work making way.
const WAVE: Duration = Duration::from_secs(36);
const PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(3);
const OUTPUT_TOKENS: u64 = 100;

/// Callers that are alike.
struct Group {
    callers: u64,
    model: &'static str,
    lane: &'static str,
    feature: &'static str,
    /// Empty for none.
    tenant: &'static str,
    input_tokens: u64,
    /// Between one caller's calls, on average, at the top of a wave.
    pause_ms: u64,
}

#[rustfmt::skip]
const GROUPS: [Group; 8] = [
    Group { callers: 8,  model: "gpt-4o",      lane: "interactive",   feature: "chat",      tenant: "initech",    input_tokens: 500,   pause_ms: 1_200 },
    Group { callers: 5,  model: "gpt-4o",      lane: "interactive",   feature: "chat",      tenant: "acme",       input_tokens: 500,   pause_ms: 1_200 },
    Group { callers: 3,  model: "gpt-4o",      lane: "interactive",   feature: "search",    tenant: "globex",     input_tokens: 600,   pause_ms: 1_200 },
    Group { callers: 3,  model: "gpt-4o",      lane: "interactive",   feature: "chat",      tenant: "free-trial", input_tokens: 500,   pause_ms: 1_200 },
    Group { callers: 3,  model: "gpt-4o",      lane: "near_realtime", feature: "summaries", tenant: "",           input_tokens: 900,   pause_ms: 800 },
    Group { callers: 32, model: "gpt-4o",      lane: "bulk",          feature: "reindex",   tenant: "",           input_tokens: 1_200, pause_ms: 0 },
    Group { callers: 8,  model: "gpt-4o-mini", lane: "near_realtime", feature: "moderation", tenant: "",          input_tokens: 250,   pause_ms: 500 },
    Group { callers: 2,  model: "gpt-4o-mini", lane: "bulk",          feature: "tagging",   tenant: "",           input_tokens: 600,   pause_ms: 0 },
];

#[derive(Clone)]
struct Caller {
    client: Client<HttpConnector, Full<Bytes>>,
    url: String,
    group: &'static Group,
    body: Bytes,
}

pub(super) fn start(gateway: SocketAddr, emulator: &Emulator) -> JoinSet<()> {
    let client = Client::builder(TokioExecutor::new()).build_http();
    let mut callers = JoinSet::new();
    for group in &GROUPS {
        let body = json!({
            "model": group.model,
            "messages": [{ "role": "user", "content": emulator.prompt(group.input_tokens) }],
            "max_completion_tokens": OUTPUT_TOKENS,
        });
        let caller = Caller {
            client: client.clone(),
            url: format!("http://{gateway}/v1/chat/completions"),
            group,
            body: body.to_string().into(),
        };
        for _ in 0..group.callers {
            let seed = callers.len() as u64;
            callers.spawn(caller.clone().run(seed));
        }
    }
    callers
}

impl Caller {
    async fn run(self, seed: u64) {
        let (started, mut random) = (Instant::now(), fastrand::Rng::with_seed(seed));
        let pause = Duration::from_millis(self.group.pause_ms);
        loop {
            let phase = TAU * started.elapsed().div_duration_f64(WAVE);
            // From 1 at the top of a wave to 4 at its bottom.
            let lull = 2.5 + 1.5 * phase.cos();
            sleep(pause.mul_f64(lull * 2.0 * random.f64())).await;
            if !matches!(self.call().await, Ok(true)) {
                sleep(PAUSE_AFTER_REFUSAL).await;
            }
        }
    }

    /// Whether it was served.
    async fn call(&self) -> anyhow::Result<bool> {
        let request = Request::post(&self.url)
            .header(CONTENT_TYPE, "application/json")
            .header("x-quotalane-lane", self.group.lane)
            .header("x-quotalane-feature", self.group.feature)
            .header("x-quotalane-tenant", self.group.tenant)
            .header(OUTPUT_TOKENS_HEADER, OUTPUT_TOKENS)
            .body(Full::new(self.body.clone()))?;
        let reply = self.client.request(request).await?;
        let is_served = reply.status().is_success();
        reply.into_body().collect().await?;
        Ok(is_served)
    }
}
