//! Meters: how much of a limit is left, and when there will be more.

mod bucket;
mod calendar;
mod sliding;

use std::time::Duration;

use jiff::tz::TimeZone;

use crate::Moment;
use crate::ledger::Receipt;
use bucket::Bucket;
use calendar::Calendar;
use sliding::Sliding;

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
    /// Empties at midnight.
    Calendar {
        /// The most that a day may hold.
        capacity: u64,
        /// Whose midnight.
        zone: TimeZone,
    },
}

/// `now` never goes back between calls on one meter.
pub(crate) trait Meter: std::fmt::Debug + Send {
    fn level(&mut self, now: Moment) -> Level;

    /// When the level will reach `need`, which it has not yet. A need beyond the capacity stands
    /// for several calls in a row, and gets a time before which the last cannot go.
    fn ready_at(&mut self, now: Moment, need: Level) -> Moment;

    /// Takes `amount` at `receipt.at`, into debt if need be.
    fn charge(&mut self, receipt: Receipt, amount: u64);

    /// Gives back as much of `amount` as the meter still misses from that charge.
    fn refund(&mut self, now: Moment, receipt: Receipt, amount: u64);
}

impl MeterSpec {
    pub(crate) fn build(self) -> Box<dyn Meter> {
        match self {
            Self::Sliding { capacity, hold } => Box::new(Sliding::new(capacity, hold)),
            Self::Bucket {
                capacity,
                refill,
                per,
                lenient,
            } => Box::new(Bucket::new(capacity, refill, per, lenient)),
            Self::Calendar { capacity, zone } => Box::new(Calendar::new(capacity, zone)),
        }
    }
}

#[cfg(test)]
mod tests;
