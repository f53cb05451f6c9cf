//! A baseline's limiter around the retries of a provider's SDK.

use std::time::Duration;

use parking_lot::Mutex;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use tokio::{sync::Semaphore, time::sleep};

use super::{Governors, Pool};
use crate::emulator::{Refusal, Rejection};
use crate::simulation::{client::Cause, driver::OpenCall};

// The defaults of OpenAI's and Anthropic's SDKs.
const RETRIES: u32 = 2;
const FIRST_BACKOFF: Duration = Duration::from_millis(500);
const LONGEST_HINT: Duration = Duration::from_secs(60);

pub(in crate::simulation) struct Sdk {
    /// One for each of the plan's models.
    limiters: Vec<Limiter>,
    jitter: Mutex<Xoshiro256PlusPlus>,
}

/// A baseline's gate for one model.
pub(super) enum Limiter {
    Open,
    Permits(Semaphore),
    Governors(Governors),
    /// One for all lanes, or one for the top lane and one for the rest.
    Pools(Vec<Pool>),
}

impl Sdk {
    pub(super) fn new(limiters: Vec<Limiter>, seed: u64) -> Self {
        let jitter = Mutex::new(Xoshiro256PlusPlus::seed_from_u64(seed));
        Self { limiters, jitter }
    }

    /// Every attempt passes the limiter, and holds nothing of it while it backs off.
    pub(in crate::simulation) async fn make(&self, call: &OpenCall) -> Result<(), Cause> {
        let (order, caller) = (call.order, call.caller());
        let model = &call.plan().models[caller.model];
        let (expected, is_top) = (model.expected_charge(order), caller.lane == 0);
        let mut retries = 0;
        loop {
            let (mut permit, mut reservation) = (None, None);
            match &self.limiters[caller.model] {
                Limiter::Open => {}
                Limiter::Permits(permits) => permit = permits.acquire().await.ok(),
                Limiter::Governors(all) => all.take(expected).await.ok_or("too_large")?,
                Limiter::Pools(pools) => {
                    let pool = &pools[caller.lane.min(pools.len() - 1)];
                    reservation = Some(pool.reserve(is_top, expected).await.ok_or("too_large")?);
                }
            }
            let (cause, hint) = match call.send(caller.model).await {
                Ok(generation) => {
                    sleep(generation.takes).await;
                    drop(generation);
                    if let Some(reservation) = reservation {
                        reservation.settle(model.charge(&order));
                    }
                    return Ok(());
                }
                Err(Rejection::Refused(Refusal::RateLimited { retry_after, .. })) => {
                    ("provider_refused", Some(retry_after))
                }
                Err(Rejection::Refused(_)) => return Err("too_large"),
                Err(Rejection::Overloaded) => ("overloaded", None),
            };
            drop(permit);
            if retries == RETRIES {
                return Err(cause);
            }
            let hint = hint.filter(|hint| *hint <= LONGEST_HINT);
            sleep(hint.unwrap_or_else(|| self.backoff(retries))).await;
            retries += 1;
        }
    }

    fn backoff(&self, retries: u32) -> Duration {
        let full = FIRST_BACKOFF * 2_u32.pow(retries);
        self.jitter.lock().random_range(full * 3 / 4..=full)
    }
}
