//! Supplies of calls. Each policy reads its own copy.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::bursty::Bursty;
use super::plan::{Declared, Order};
use super::trace::Trace;
use crate::Share;
use crate::emulator::{self, Latency, Usage};
use crate::share::nearest_count;
use crate::workload::{Arrivals, Job, Jobs};

/// Calls and their times, in order of time.
pub(super) type Timetable = Box<dyn Iterator<Item = (Duration, Order)> + Send>;

pub(super) enum Feed {
    /// Open loop: each call comes at its time, whatever became of the earlier ones.
    Timed(Box<dyn Fn() -> Timetable + Send + Sync>),
    Worker(Box<Worker>),
}

/// Closed loop: the next call follows the last one's end.
#[derive(Clone, Debug)]
pub(super) struct Worker {
    jobs: Jobs,
    pause: Latency,
    pub(super) origin: Origin,
}

/// What a feed's calls have in common.
#[derive(Clone, Debug)]
pub(super) struct Origin {
    pub(super) caller: usize,
    pub(super) active: Range<Duration>,
    pub(super) takes: Latency,
    /// Its speed of generation adds to `takes`. `None` if the source says how long its calls take.
    pub(super) provider: Option<Arc<emulator::Config>>,
    pub(super) max_tokens: Option<u64>,
    pub(super) cached_share: Share,
    pub(super) is_stream: bool,
    /// How far an estimate of the input may be off, either way.
    pub(super) estimate_error: Share,
    pub(super) rng: Xoshiro256PlusPlus,
}

impl Feed {
    pub(super) fn timed(
        calls: impl Iterator<Item = (Duration, Order)> + Clone + Send + Sync + 'static,
    ) -> Self {
        Self::Timed(Box::new(move || Box::new(calls.clone())))
    }
}

impl Worker {
    /// Workers that pause begin at random points of a pause, so that they are not in step.
    pub(super) fn first_call_at(&mut self) -> Duration {
        let rest_of_pause = Duration::ZERO..=self.pause.max;
        self.origin.active.start + self.origin.rng.random_range(rest_of_pause)
    }

    /// The next call, and the pause after it.
    pub(super) fn next(&mut self) -> Option<(Order, Duration)> {
        let order = self.origin.order(self.jobs.next()?);
        Some((order, self.pause.draw(&mut self.origin.rng)))
    }
}

impl Origin {
    pub(super) fn random(mut self, arrivals: Arrivals) -> Feed {
        let active = self.active.clone();
        let arrivals = arrivals.filter(move |arrival| active.contains(&arrival.at));
        Feed::timed(arrivals.map(move |arrival| (arrival.at, self.order(arrival.job))))
    }

    pub(super) fn bursts(mut self, calls: u32, every: Option<Duration>, jobs: Jobs) -> Feed {
        let Range { start, end } = self.active;
        let times = std::iter::successors(Some(start), move |at| Some(*at + every?))
            .take_while(move |at| *at < end)
            .flat_map(move |at| (0..calls).map(move |_| at));
        Feed::timed(times.zip(jobs.map(move |job| self.order(job))))
    }

    pub(super) fn bursty(mut self, bursty: Bursty, jobs: Jobs) -> Feed {
        let times = bursty.times(self.active.clone(), self.rng.fork());
        Feed::timed(times.zip(jobs.map(move |job| self.order(job))))
    }

    pub(super) fn traced(mut self, trace: Trace, estimate_factor: f64) -> Feed {
        let Range { start, end } = self.active;
        let rows = (trace.into_rows()).take_while(move |row| start + row.at < end);
        Feed::timed(rows.map(move |row| {
            let job = Job::estimated(Usage::new(row.input, row.output), estimate_factor);
            let order = self.order_with(job, row.cached, row.max_tokens);
            (start + row.at, order)
        }))
    }

    pub(super) fn worker(self, pause: Option<Latency>, jobs: Jobs) -> Feed {
        let (pause, origin) = (pause.unwrap_or(Latency::exactly(Duration::ZERO)), self);
        Feed::Worker(Box::new(Worker {
            jobs,
            pause,
            origin,
        }))
    }

    fn order(&mut self, job: Job) -> Order {
        self.order_with(job, None, None)
    }

    /// A call's own `cached` tokens and `cap` come before the source's.
    fn order_with(&mut self, job: Job, cached: Option<u64>, cap: Option<u64>) -> Order {
        let cap = cap.or(self.max_tokens);
        let capped = |output: u64| output.min(cap.unwrap_or(u64::MAX));
        let actual = Usage {
            cached: cached.unwrap_or_else(|| self.cached_share.of(job.actual.input)),
            ..Usage::new(job.actual.input, capped(job.actual.output))
        };
        let error = self.estimate_error.get();
        let input = job.estimate.input as f64 * (1.0 + self.rng.random_range(-error..=error));
        let estimate = Usage {
            input: nearest_count(input),
            cached: nearest_count(input * actual.cached as f64 / actual.input.max(1) as f64),
            output: capped(job.estimate.output),
        };
        let generating = (self.provider.as_ref()).map(|it| it.time_to_generate(actual.output));
        Order {
            caller: self.caller,
            job: Job { actual, estimate },
            takes: self.takes.draw(&mut self.rng) + generating.unwrap_or_default(),
            is_stream: self.is_stream,
            declared: Declared {
                output_tokens: Some(estimate.output),
                max_output_tokens: cap,
                ..Declared::default()
            },
        }
    }
}
