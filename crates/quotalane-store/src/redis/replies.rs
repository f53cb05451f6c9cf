//! Idempotency keys that hold on every replica: who is making the call, and then its answer.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use quotalane_core::ledger::Replica;
use tokio::sync::{Semaphore, oneshot, watch};
use tokio::time::{Instant, sleep, timeout};

use super::connection::{Fault, Line};
use super::keys::Keys;
use super::script::{REPLY, Run};
use crate::RedisSettings;

/// No call waits for these, and an answer may be megabytes.
const BACKGROUND_TIMEOUT: Duration = Duration::from_secs(5);
const BETWEEN_TRIES: Duration = Duration::from_millis(100);
/// Beyond this, answers that should make room are left to expire.
const MAX_FORGETTING: usize = 1_024;

/// Names an idempotency key, or a request.
pub type Digest = [u8; 32];

/// What Redis knows of an idempotency key.
#[derive(Debug)]
pub enum Known {
    /// Nothing, so this replica is to make the call.
    Ours(Lease),
    /// Another replica is making the call for this request.
    InFlight(Vec<u8>),
    /// The call for this request has been made, and this is its answer.
    Answered(Vec<u8>, Vec<u8>),
    /// Redis is out of reach.
    Unknown,
}

/// The right to make a key's call. It is renewed while this exists, and dropping it gives it up.
#[derive(Debug)]
pub struct Lease(oneshot::Sender<(Vec<u8>, Duration)>);

/// It has a connection of its own, so that a large answer does not hold up admissions.
#[derive(Debug)]
pub struct Replies {
    line: Line,
    replica: Replica,
    keys: Keys,
    timeout: Duration,
    lease: Duration,
    claims: AtomicU64,
    forgetting: Arc<Semaphore>,
    /// Each task that has something to tell Redis holds a receiver.
    busy: watch::Sender<()>,
}

#[derive(Clone, Copy, Default)]
struct KeyRequest {
    key: Digest,
    request: Digest,
    serial: u64,
}

impl Lease {
    /// Keeps `answer` for the repeats that come within `ttl`.
    pub fn answer(self, answer: Vec<u8>, ttl: Duration) {
        // Its task is gone only when tokio's runtime is.
        let _ = self.0.send((answer, ttl));
    }
}

impl Replies {
    pub(super) fn new(line: Line, replica: Replica, keys: Keys, settings: &RedisSettings) -> Self {
        Self {
            line,
            replica,
            keys,
            timeout: settings.timeout,
            lease: settings.lease,
            claims: AtomicU64::new(0),
            forgetting: Arc::new(Semaphore::new(MAX_FORGETTING)),
            busy: watch::Sender::new(()),
        }
    }

    /// Takes `key` for `request`, unless it is taken.
    pub async fn claim(self: &Arc<Self>, key: Digest, request: Digest) -> Known {
        if self.replica.is_alone() {
            return Known::Unknown;
        }
        let serial = self.claims.fetch_add(1, Ordering::Relaxed);
        let claim = KeyRequest {
            key,
            request,
            serial,
        };
        // In a task, so that a claim is given up even if its caller leaves before Redis answers.
        let (tell, told) = oneshot::channel();
        let (this, busy) = (Arc::clone(self), self.busy.subscribe());
        tokio::spawn(async move {
            this.hold(claim, tell).await;
            drop(busy);
        });
        told.await.unwrap_or(Known::Unknown)
    }

    /// Removes the answers to `keys`, to make room.
    pub fn forget(self: &Arc<Self>, keys: Vec<Digest>) {
        let room = Arc::clone(&self.forgetting).try_acquire_owned();
        let (Ok(room), Ok(runtime)) = (room, tokio::runtime::Handle::try_current()) else {
            return;
        };
        let this = Arc::clone(self);
        runtime.spawn(async move {
            for key in keys {
                let claim = KeyRequest {
                    key,
                    ..KeyRequest::default()
                };
                let forgotten = this.run("forget", claim, None, BACKGROUND_TIMEOUT).await;
                if forgotten.is_err() {
                    break;
                }
            }
            drop(room);
        });
    }

    pub(super) async fn flush(&self) {
        self.busy.closed().await;
    }

    async fn hold(&self, claim: KeyRequest, tell: oneshot::Sender<Known>) {
        let (lease, mut ending) = oneshot::channel();
        // A stall that is too short to be an outage must not let a repeat through.
        let may_be_there = || !self.replica.is_alone();
        let ask = || self.run("claim", claim, None, self.timeout);
        let known = match persist(BACKGROUND_TIMEOUT, may_be_there, ask).await {
            Ok(Some((request, None))) => Known::InFlight(request),
            Ok(Some((request, Some(answer)))) => Known::Answered(request, answer),
            // A claim that got no reply may stand all the same, so it is looked after too.
            Ok(None) | Err(_) => Known::Ours(Lease(lease)),
        };
        let is_ours = matches!(known, Known::Ours(_));
        // If the caller has left, this drops the lease.
        drop(tell.send(known));
        if !is_ours {
            return;
        }
        let (action, answer) = loop {
            match timeout(self.lease / 4, &mut ending).await {
                Ok(Ok(answer)) => break ("answer", Some(answer)),
                Ok(Err(_)) => break ("release", None),
                Err(_) => _ = self.run("claim", claim, None, BACKGROUND_TIMEOUT).await,
            }
        };
        let end = || self.run(action, claim, answer.clone(), BACKGROUND_TIMEOUT);
        // What Redis has not heard by the end of the lease, that end mends.
        let _ = persist(self.lease, || true, end).await;
    }

    async fn run(
        &self,
        action: &str,
        claim: KeyRequest,
        answer: Option<(Vec<u8>, Duration)>,
        patience: Duration,
    ) -> Result<Option<(Vec<u8>, Option<Vec<u8>>)>, Fault> {
        let (answer, ttl) = answer.unwrap_or((Vec::new(), self.lease));
        let run = Run {
            keys: vec![self.keys.reply(&claim.key)],
            arguments: vec![
                action.into(),
                format!("{}:{}", self.keys.replica.0, claim.serial).into(),
                claim.request.into(),
                ttl.as_millis().max(1).to_string().into(),
                answer,
            ],
        };
        self.line.run(&REPLY, &run, patience).await
    }
}

/// Tries again after a failure, for as long as `patience` lasts and there `is_hope`.
async fn persist<T, F: Future<Output = Result<T, Fault>>>(
    patience: Duration,
    is_hope: impl Fn() -> bool,
    attempt: impl Fn() -> F,
) -> Result<T, Fault> {
    let deadline = Instant::now() + patience;
    loop {
        match attempt().await {
            Err(_) if is_hope() && Instant::now() < deadline => sleep(BETWEEN_TRIES).await,
            outcome => return outcome,
        }
    }
}
