//! Meters: how much of a limit is left, and when there will be more.

mod bucket;
mod calendar;
mod in_flight;
mod sliding;

use std::time::Duration;

use bucket::Bucket;
use calendar::Calendar;
pub(crate) use calendar::is_far_ahead;
pub use calendar::period_around;
use in_flight::InFlight;
use jiff::tz::TimeZone;
use sliding::Sliding;
pub use sliding::slot_width;

use crate::ledger::Receipt;
use crate::{Moment, Period, Skew};

/// What is left on a meter. It is negative in debt, and wide enough that no sum overflows.
pub type Level = i128;

/// The shape and size of one meter: all that a ledger needs to create it.
#[derive(Clone, Debug, PartialEq)]
pub enum MeterSpec {
    /// Holds each charge for at least `hold`.
    Sliding {
        /// The most that may be held.
        capacity: u64,
        /// The window, plus the allowance for the trip to the provider.
        hold: Duration,
    },
    /// Refills continuously.
    Bucket {
        /// The most that the bucket holds.
        capacity: u64,
        /// How much is added per `per`.
        refill: u64,
        /// The period of `refill`.
        per: Duration,
        /// The bucket steers traffic instead of guarding a limit: it takes every refund, and
        /// forgives debt beyond one period.
        lenient: bool,
    },
    /// Empties at the start of each day or month.
    Calendar {
        /// The most that a period may hold.
        capacity: u64,
        /// How often it empties.
        period: Period,
        /// Whose midnight.
        zone: TimeZone,
    },
    /// Holds each charge until it is refunded.
    InFlight {
        /// The most that may be held.
        capacity: u64,
    },
}

/// What is spent on a meter, as stores keep it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Spent {
    /// A sliding meter has one for each slot, with the slot's end. A bucket has what is missing,
    /// rounded up, and when that was so. A calendar has its count, and when that resets.
    pub entries: Vec<(Moment, u64)>,
    /// The slots of a sliding meter that end before this are left out, since they are known.
    pub from: Moment,
    /// What rounding added to a bucket's entry, as a part of its period.
    pub rounding: Duration,
}

/// `now` never goes back between calls on one meter.
pub(crate) trait Meter: std::fmt::Debug + Send {
    fn capacity(&self) -> u64;

    fn level(&mut self, now: Moment) -> Level;

    /// When the level will reach `need`, which it has not yet. A need beyond the capacity stands
    /// for several calls in a row, and gets a time before which the last cannot go.
    fn ready_at(&mut self, now: Moment, need: Level) -> Moment;

    /// Takes `amount` at `receipt.at`, into debt if need be.
    fn charge(&mut self, receipt: Receipt, amount: u64);

    /// Gives back as much of `amount` as the meter still misses from that charge.
    fn refund(&mut self, now: Moment, receipt: Receipt, amount: u64);

    /// Takes on `spec` and keeps what is spent. False if `spec` is of another kind.
    fn reshape(&mut self, now: Moment, spec: &MeterSpec) -> bool;

    /// Only a calendar goes by the wall clock.
    fn follow(&mut self, _skew: &Skew) {}

    fn spec(&self) -> MeterSpec;

    /// Calls in flight end with their process, so they are left out.
    fn spent(&mut self, now: Moment) -> Spent;

    /// Replaces what is spent.
    fn load(&mut self, spent: &Spent);

    fn duplicate(&self) -> Box<dyn Meter>;

    /// When the level will reach `need`, if it has not.
    fn short_until(&mut self, now: Moment, need: Level) -> Option<Moment> {
        (self.level(now) < need).then(|| self.ready_at(now, need))
    }

    fn used(&mut self, now: Moment) -> u64 {
        u64::try_from(Level::from(self.capacity()) - self.level(now)).unwrap_or(u64::MAX)
    }
}

/// Gives `meter` the shape `spec`, of whatever kind, and keeps what is spent.
pub(crate) fn reshape(meter: &mut Box<dyn Meter>, receipt: Receipt, spec: &MeterSpec, skew: &Skew) {
    if !meter.reshape(receipt.at, spec) {
        let used = meter.used(receipt.at);
        *meter = spec.build();
        meter.follow(skew);
        meter.charge(receipt, used);
    }
}

impl MeterSpec {
    /// The most that it holds.
    pub fn capacity(&self) -> u64 {
        match *self {
            Self::Sliding { capacity, .. }
            | Self::Bucket { capacity, .. }
            | Self::Calendar { capacity, .. }
            | Self::InFlight { capacity } => capacity,
        }
    }

    /// About how long a charge counts. Zero for calls in flight.
    pub fn window(&self) -> Duration {
        match *self {
            Self::Sliding { hold: window, .. } | Self::Bucket { per: window, .. } => window,
            Self::Calendar { period, .. } => period.nominal_length(),
            Self::InFlight { .. } => Duration::ZERO,
        }
    }

    pub(crate) fn build(&self) -> Box<dyn Meter> {
        match *self {
            Self::Sliding { capacity, hold } => Box::new(Sliding::new(capacity, hold)),
            Self::Bucket {
                capacity,
                refill,
                per,
                lenient,
            } => Box::new(Bucket::new(capacity, refill, per, lenient)),
            Self::Calendar {
                capacity,
                period,
                ref zone,
            } => Box::new(Calendar::new(capacity, period, zone.clone())),
            Self::InFlight { capacity } => Box::new(InFlight { capacity, held: 0 }),
        }
    }

    /// A count of what is in flight, with no limit of its own.
    pub(crate) const IN_FLIGHT_TALLY: Self = Self::InFlight {
        capacity: TALLY_CAPACITY,
    };

    /// A meter that only counts: nothing ever waits for it to empty.
    pub(crate) fn tally(window: Duration) -> Self {
        Self::Sliding {
            capacity: TALLY_CAPACITY,
            hold: window,
        }
    }
}

pub(crate) const TALLY_CAPACITY: u64 = u64::MAX;

#[cfg(test)]
mod tests;
