//! The `governor` crate, on a clock that follows tokio's.

use std::num::NonZeroU32;
use std::time::Duration;

use governor::clock::Clock;
use governor::middleware::NoOpMiddleware;
use governor::state::{InMemoryState, NotKeyed};
use governor::{Quota, RateLimiter};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

use crate::Share;
use crate::emulator::{Charge, Limit};
use crate::simulation::bounds::DAY;

/// One limiter per limit, behind one queue, since `governor` alone would starve large calls.
pub(super) struct Governors {
    limiters: Vec<Governor>,
    queue: Mutex<()>,
}

struct Governor {
    limit: Limit,
    /// How much of the limit's unit one cell stands for.
    cell: u64,
    burst: NonZeroU32,
    limiter: RateLimiter<NotKeyed, InMemoryState, TokioClock, NoOpMiddleware<Duration>>,
}

struct TokioClock(Instant);

impl Clock for TokioClock {
    type Instant = Duration;

    fn now(&self) -> Duration {
        self.0.elapsed()
    }
}

impl Governors {
    pub(super) fn new(limits: &[Limit], rate: Share) -> Self {
        let limiters = limits.iter().filter_map(|it| Governor::new(*it, rate));
        Self {
            limiters: limiters.collect(),
            queue: Mutex::new(()),
        }
    }

    /// `None` if the call can never fit.
    pub(super) async fn take(&self, charge: Charge) -> Option<()> {
        if (self.limiters.iter()).any(|it| charge.of(it.limit.unit) > it.limit.amount) {
            return None;
        }
        let _turn = self.queue.lock().await;
        for governor in &self.limiters {
            governor.take(charge.of(governor.limit.unit)).await?;
        }
        Some(())
    }
}

impl Governor {
    /// The rate and the burst add up to the limit, so that no window holds more. A daily limit
    /// gets `governor`'s default burst, all of it, as nobody would drip it out over the day.
    fn new(limit: Limit, rate: Share) -> Option<Self> {
        // `governor` counts cells in 32 bits and their period in whole nanoseconds.
        let most_cells = u32::try_from(limit.per.as_micros()).unwrap_or(u32::MAX);
        let cell = limit.amount.div_ceil(most_cells.max(1).into());
        let cells = limit.amount / cell;
        let count = |cells: u64| NonZeroU32::new(u32::try_from(cells.max(1)).ok()?);
        let dripped = if limit.per < DAY { rate.of(cells) } else { 0 };
        let burst = count(cells - dripped)?;
        let period = limit.per / count(rate.of(cells))?.get();
        let quota = Quota::with_period(period)?.allow_burst(burst);
        Some(Self {
            limit,
            cell,
            burst,
            limiter: RateLimiter::direct_with_clock(quota, TokioClock(Instant::now())),
        })
    }

    /// A call that is larger than the burst takes its cells in several bites.
    async fn take(&self, amount: u64) -> Option<()> {
        let mut owed = u32::try_from(amount.div_ceil(self.cell)).ok()?;
        while let Some(bite) = NonZeroU32::new(owed.min(self.burst.get())) {
            match self.limiter.check_n(bite).ok()? {
                Ok(()) => owed -= bite.get(),
                Err(later) => sleep(later.wait_time_from(self.limiter.clock().now())).await,
            }
        }
        Some(())
    }
}
