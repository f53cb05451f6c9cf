//! The callers. Each has one call open at a time, and stops at a set moment.

use std::collections::{BTreeMap, BTreeSet};
use std::iter::Sum;
use std::time::Duration;

use anyhow::Result;
use fastrand::Rng;
use quotalane_sim::emulator::Emulator;
use reqwest::{Client, RequestBuilder, StatusCode};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

/// Well above the longest `max_wait`, with retries.
const ANSWER_WITHIN: Duration = Duration::from_secs(40);
/// Every group must be served within this of the end, or something has got stuck.
const LAST_STRETCH: Duration = Duration::from_secs(10);
/// Stands for a tenant that was never seen before.
const STRANGER: &str = "";

/// Callers that are alike.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Group {
    callers: usize,
    model: &'static str,
    lane: &'static str,
    tenant: &'static str,
    is_job: bool,
    /// Between one caller's calls, at most.
    pause_ms: u64,
}

#[rustfmt::skip]
const GROUPS: [Group; 10] = [
    Group { callers: 12, model: "metered", lane: "interactive",   tenant: "acme",   is_job: false, pause_ms: 600 },
    Group { callers: 12, model: "metered", lane: "interactive",   tenant: STRANGER, is_job: false, pause_ms: 600 },
    Group { callers: 6,  model: "metered", lane: "interactive",   tenant: "trial",  is_job: false, pause_ms: 400 },
    Group { callers: 8,  model: "metered", lane: "interactive",   tenant: "capped", is_job: false, pause_ms: 600 },
    Group { callers: 8,  model: "metered", lane: "near_realtime", tenant: "globex", is_job: false, pause_ms: 200 },
    Group { callers: 64, model: "metered", lane: "bulk",          tenant: "acme",   is_job: false, pause_ms: 0 },
    Group { callers: 32, model: "metered", lane: "bulk",          tenant: STRANGER, is_job: false, pause_ms: 0 },
    Group { callers: 2,  model: "metered", lane: "bulk",          tenant: "nights", is_job: true,  pause_ms: 1_000 },
    Group { callers: 12, model: "narrow",  lane: "interactive",   tenant: STRANGER, is_job: false, pause_ms: 200 },
    Group { callers: 40, model: "narrow",  lane: "bulk",          tenant: "acme",   is_job: false, pause_ms: 0 },
];

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Ending {
    Served,
    JobAccepted,
    /// By the gateway, with this code.
    Refused(String),
    /// The provider's error, after the retries.
    Failed(u16),
    BrokenOff,
    ClientLeft,
    Unanswered,
}

#[derive(Default)]
pub(crate) struct Endings {
    pub(crate) counts: BTreeMap<Ending, u64>,
    pub(crate) served_to_trial: u64,
    served_lately: BTreeSet<&'static Group>,
}

struct Caller {
    client: Client,
    gateway: String,
    prompt: String,
    group: &'static Group,
    rng: Rng,
}

pub(crate) fn start(
    gateway: &str,
    provider: &Emulator,
    until: Instant,
) -> Result<JoinSet<Endings>> {
    let (client, mut rng) = (Client::builder().no_proxy().build()?, Rng::with_seed(2));
    let groups = GROUPS
        .iter()
        .flat_map(|it| std::iter::repeat_n(it, it.callers));
    let callers = groups.map(|group| Caller {
        client: client.clone(),
        gateway: gateway.to_owned(),
        prompt: provider.prompt(rng.u64(100..900)),
        group,
        rng: rng.fork(),
    });
    Ok(callers.map(|caller| caller.run(until)).collect())
}

impl Caller {
    async fn run(mut self, until: Instant) -> Endings {
        let mut endings = Endings::default();
        while Instant::now() < until {
            // One in ten leaves: in the queue, before the reply, or in the middle of a stream. Those
            // whose calls are counted stay.
            let is_counted = self.group.is_job || self.group.tenant == "trial";
            let (patience, otherwise) = if !is_counted && self.rng.u8(..10) == 0 {
                (
                    Duration::from_millis(self.rng.u64(..600)),
                    Ending::ClientLeft,
                )
            } else {
                (ANSWER_WITHIN, Ending::Unanswered)
            };
            let ending = (timeout(patience, send(self.request())).await).unwrap_or(otherwise);
            endings.served_to_trial +=
                u64::from(self.group.tenant == "trial" && ending == Ending::Served);
            if matches!(ending, Ending::Served | Ending::JobAccepted)
                && Instant::now() + LAST_STRETCH > until
            {
                endings.served_lately.insert(self.group);
            }
            *endings.counts.entry(ending).or_default() += 1;
            sleep(Duration::from_millis(
                self.rng.u64(1..=self.group.pause_ms + 1),
            ))
            .await;
        }
        endings
    }

    fn request(&mut self) -> RequestBuilder {
        let Group {
            model,
            lane,
            tenant,
            is_job,
            ..
        } = *self.group;
        let path = if model == "narrow" {
            "messages"
        } else {
            "chat/completions"
        };
        let (is_stream, unique) = (!is_job && self.rng.bool(), self.rng.u64(..).to_string());
        let body = serde_json::json!({
            "model": model,
            "stream": is_stream,
            "max_tokens": 64,
            "messages": [{ "role": "user", "content": self.prompt }],
        });
        let request = (self.client.post(format!("{}/v1/{path}", self.gateway)))
            .header("content-type", "application/json")
            .header("x-quotalane-lane", lane)
            .header(
                "x-quotalane-tenant",
                if tenant == STRANGER { &unique } else { tenant },
            )
            .header(
                "x-quotalane-feature",
                format!("feature-{}", self.rng.u8(..5)),
            )
            .body(body.to_string());
        if is_job {
            request.header("prefer", "respond-async")
        } else if self.rng.u8(..10) == 0 {
            request.header("idempotency-key", unique)
        } else {
            request
        }
    }
}

async fn send(request: RequestBuilder) -> Ending {
    let Ok(reply) = request.send().await else {
        return Ending::Unanswered;
    };
    let code = reply.headers().get("x-quotalane-error");
    let ending = match (code.and_then(|it| it.to_str().ok()), reply.status()) {
        (Some(code), _) => Ending::Refused(code.to_owned()),
        (None, StatusCode::OK) => Ending::Served,
        (None, StatusCode::ACCEPTED) => Ending::JobAccepted,
        (None, status) => Ending::Failed(status.as_u16()),
    };
    reply.bytes().await.map_or(Ending::BrokenOff, |_| ending)
}

impl Endings {
    /// The groups that were not served at the end, but for the one whose budget is spent.
    pub(crate) fn stuck_groups(&self) -> usize {
        let is_stuck = |it: &&Group| it.tenant != "capped" && !self.served_lately.contains(it);
        GROUPS.iter().filter(is_stuck).count()
    }

    pub(crate) fn count(&self, ending: &Ending) -> u64 {
        self.counts.get(ending).copied().unwrap_or_default()
    }
}

impl Sum for Endings {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |mut all, part| {
            for (ending, count) in part.counts {
                *all.counts.entry(ending).or_default() += count;
            }
            all.served_lately.extend(part.served_lately);
            all.served_to_trial += part.served_to_trial;
            all
        })
    }
}
