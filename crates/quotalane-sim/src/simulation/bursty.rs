//! Arrivals that come in bursts of very uneven size, with silence between them.

use std::ops::Range;
use std::time::Duration;

use rand::{RngExt, rngs::Xoshiro256PlusPlus};
use rand_distr::{Exp1, StandardNormal};
use serde::Deserialize;

/// The standard deviation of the logarithm of a burst's size.
const SIGMA: f64 = 0.8;
/// No burst has more than this many times the mean.
pub(super) const LARGEST_BURST: f64 = 4.0;

/// Time is cut into periods of random length, and each begins with a burst.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(
    deny_unknown_fields,
    expecting = r#"{ calls = 200, lasts = "20s", every = "80s" }"#
)]
pub(super) struct Bursty {
    /// The mean of a burst.
    pub(super) calls: u32,
    /// Its calls come at random, over about this long.
    #[serde(with = "crate::written_duration")]
    pub(super) lasts: Duration,
    /// The mean time from the start of one burst to the start of the next.
    #[serde(with = "crate::written_duration")]
    pub(super) every: Duration,
}

impl Bursty {
    /// In order. `lasts` must not be zero.
    pub(super) fn times(
        self,
        active: Range<Duration>,
        mut rng: Xoshiro256PlusPlus,
    ) -> impl Iterator<Item = Duration> + Clone {
        let silence = self.every.saturating_sub(self.lasts);
        let (mut at, mut burst_ends, mut mean_gap) = (active.start, active.start, Duration::ZERO);
        std::iter::from_fn(move || {
            at += mean_gap.mul_f64(rng.sample(Exp1));
            while at >= burst_ends && burst_ends < active.end {
                let begins = burst_ends + silence.mul_f64(rng.sample(Exp1));
                let lasts = self.lasts.mul_f64(rng.random_range(0.5..1.5));
                let size =
                    (SIGMA * rng.sample::<f64, _>(StandardNormal) - SIGMA * SIGMA / 2.0).exp();
                let calls = f64::from(self.calls) * size.min(LARGEST_BURST);
                (at, burst_ends) = (begins, begins + lasts);
                mean_gap = lasts.div_f64(calls.max(1.0));
            }
            Some(at).filter(|at| *at < active.end)
        })
    }
}
