//! Supplies of calls. Each policy reads its own copy.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use rand::{RngExt, rngs::Xoshiro256PlusPlus};

use super::plan::{Declared, Order};
use crate::emulator::Latency;
use crate::workload::{Arrivals, Job, Jobs};

#[derive(Clone, Debug)]
pub(super) enum Feed {
    Timed(Timed),
    Worker(Worker),
}

/// Open loop: each call comes at its time, whatever became of the earlier ones.
#[derive(Clone, Debug)]
pub(super) enum Timed {
    Random {
        arrivals: Box<Arrivals>,
        origin: Origin,
    },
    Bursts {
        jobs: Jobs,
        calls: u32,
        every: Option<Duration>,
        origin: Origin,
    },
    Logged(Arc<[(Duration, Order)]>),
}

/// Closed loop: the next call follows the last one's end.
#[derive(Clone, Debug)]
pub(super) struct Worker {
    pub(super) jobs: Jobs,
    pub(super) pause: Latency,
    pub(super) origin: Origin,
}

/// What a feed's calls have in common.
#[derive(Clone, Debug)]
pub(super) struct Origin {
    pub(super) caller: usize,
    pub(super) active: Range<Duration>,
    pub(super) takes: Latency,
    pub(super) rng: Xoshiro256PlusPlus,
}

impl Timed {
    /// The calls in order of time.
    pub(super) fn into_calls(self) -> Box<dyn Iterator<Item = (Duration, Order)> + Send> {
        match self {
            Self::Random {
                arrivals,
                mut origin,
            } => {
                let active = origin.active.clone();
                let arrivals = arrivals.filter(move |arrival| active.contains(&arrival.at));
                Box::new(arrivals.map(move |arrival| (arrival.at, origin.order(arrival.job))))
            }
            Self::Bursts {
                jobs,
                calls,
                every,
                mut origin,
            } => {
                let Range { start, end } = origin.active;
                let times = std::iter::successors(Some(start), move |at| Some(*at + every?))
                    .take_while(move |at| *at < end)
                    .flat_map(move |at| (0..calls).map(move |_| at));
                Box::new(times.zip(jobs.map(move |job| origin.order(job))))
            }
            Self::Logged(calls) => Box::new((0..calls.len()).map(move |index| calls[index])),
        }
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
        Some((order, self.origin.draw(self.pause)))
    }
}

impl Origin {
    fn order(&mut self, job: Job) -> Order {
        Order {
            caller: self.caller,
            job,
            takes: self.draw(self.takes),
            declared: Declared {
                output_tokens: Some(job.estimate.output),
                ..Declared::default()
            },
        }
    }

    fn draw(&mut self, latency: Latency) -> Duration {
        self.rng.random_range(latency.min..=latency.max)
    }
}
