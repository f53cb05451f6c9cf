use std::time::Duration;

use quotalane::{Call, Error, Gate, Permit, Reason, Runtime};
use quotalane_test_servers::{PATIENCE, until};
use tokio::task::JoinHandle;
use tokio::time::timeout;

pub(crate) const SECOND: Duration = Duration::from_secs(1);

/// A runtime and its gate.
pub(crate) struct Service {
    pub(crate) runtime: Runtime,
    pub(crate) gate: Gate,
}

/// `config` has no table headers, and `store` is the keys of `[store]`.
pub(crate) fn text(config: &str, store: &str) -> String {
    format!("safety_margin = 0\n{config}\n[store]\n{store}")
}

pub(crate) fn url(url: &str) -> String {
    format!("url = '{url}'\n")
}

pub(crate) async fn try_start(config: &str, store: &str) -> Result<Service, Error> {
    let runtime = Runtime::start(text(config, store).parse().unwrap()).await?;
    let gate = runtime.gate();
    Ok(Service { runtime, gate })
}

pub(crate) async fn start(config: &str, store: &str) -> Service {
    try_start(config, store).await.unwrap()
}

/// Replicas that know of each other.
pub(crate) async fn team<const N: usize>(config: &str, store: &str) -> [Service; N] {
    let mut team = Vec::new();
    for _ in 0..N {
        team.push(start(config, store).await);
    }
    let have_met = async || (team.iter()).all(|it| it.gate.store_status().replicas == N as u64);
    until("the replicas have met", have_met).await;
    team.try_into().ok().unwrap()
}

/// A call to the model `m`.
pub(crate) fn call(input_tokens: u64) -> Call {
    Call::new("m")
        .input_tokens(input_tokens)
        .max_output_tokens(0)
}

pub(crate) fn reason<T: std::fmt::Debug>(result: Result<T, Error>) -> Reason {
    match result {
        Err(Error::RateLimited { reason, .. }) => reason,
        other => panic!("expected a rate limit, not {other:?}"),
    }
}

pub(crate) async fn granted(waiter: JoinHandle<Result<Permit, Error>>) -> Permit {
    timeout(PATIENCE, waiter).await.unwrap().unwrap().unwrap()
}

impl Service {
    /// As many permits for `call` as it gets without waiting.
    pub(crate) async fn take_all(&self, call: Call) -> Vec<Permit> {
        let mut permits = Vec::new();
        while let Ok(permit) = timeout(PATIENCE, self.gate.try_acquire(call.clone()))
            .await
            .unwrap()
        {
            permits.push(permit);
            assert!(permits.len() < 1_000, "nothing was refused");
        }
        permits
    }

    pub(crate) async fn count(&self, call: Call) -> usize {
        self.take_all(call).await.len()
    }

    /// Returns once the call is in its queue, and the store has heard all that this replica has to say.
    pub(crate) async fn queue(&self, call: Call) -> JoinHandle<Result<Permit, Error>> {
        let queued = async || self.gate.status("m").await.unwrap().queued;
        let (before, gate) = (queued().await, self.gate.clone());
        let waiter = tokio::spawn(async move { gate.acquire(call).await });
        until("the call waits", async || queued().await > before).await;
        queued().await;
        waiter
    }

    /// What is spent of the first limit of `m`, once the store has heard all.
    pub(crate) async fn used(&self) -> u64 {
        self.gate.status("m").await.unwrap().limits[0].used
    }

    pub(crate) async fn until_store(&self, is_up: bool) {
        let is_so = async || self.gate.store_status().outage.is_none() == is_up;
        until("the store's state is noticed", is_so).await;
    }
}
