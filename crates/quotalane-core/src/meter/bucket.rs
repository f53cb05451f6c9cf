//! A token bucket whose refunds cannot mint capacity.

use std::time::Duration;

use super::{Level, Meter, MeterSpec, Spent};
use crate::Moment;
use crate::ledger::Receipt;
use crate::time::nanos;

/// One absurd usage report must not close a model for good.
const MAX_DEBT_PERIODS: Level = 10;
const MAX_PEAKS: usize = 4;

#[derive(Clone, Debug)]
pub(super) struct Bucket {
    capacity: u64,
    refill: u64,
    period_nanos: u64,
    /// What is missing from a full bucket, times `period_nanos`: refilling then needs no division
    /// and loses no fraction.
    missing: Level,
    updated: Moment,
    /// `None` on a lenient bucket.
    peaks: Option<Peaks>,
}

impl Bucket {
    pub(super) fn new(capacity: u64, refill: u64, per: Duration, lenient: bool) -> Self {
        Self {
            capacity,
            refill: refill.max(1),
            period_nanos: nanos(per).max(1),
            missing: 0,
            updated: Moment::default(),
            peaks: (!lenient).then(Peaks::default),
        }
    }

    fn scaled(&self, amount: impl Into<Level>) -> Level {
        amount.into() * Level::from(self.period_nanos)
    }

    fn catch_up(&mut self, now: Moment) {
        let elapsed = Level::from(now.nanos_since(self.updated));
        self.missing = (self.missing - elapsed * Level::from(self.refill)).max(0);
        self.updated = self.updated.max(now);
    }

    /// Rounded down.
    fn whole_missing(&self) -> u64 {
        u64::try_from(self.missing / Level::from(self.period_nanos)).unwrap_or(u64::MAX)
    }
}

impl Meter for Bucket {
    fn capacity(&self) -> u64 {
        self.capacity
    }

    fn level(&mut self, now: Moment) -> Level {
        self.catch_up(now);
        (self.scaled(self.capacity) - self.missing).div_euclid(self.period_nanos.into())
    }

    fn ready_at(&mut self, now: Moment, need: Level) -> Moment {
        self.catch_up(now);
        let short = (self.scaled(need) - self.scaled(self.capacity) + self.missing).max(0);
        let wait = short.unsigned_abs().div_ceil(self.refill.into());
        now.plus_nanos(u64::try_from(wait).unwrap_or(u64::MAX))
    }

    fn charge(&mut self, receipt: Receipt, amount: u64) {
        self.catch_up(receipt.at);
        let periods = match self.peaks.is_some().then(|| self.whole_missing()) {
            Some(missing) => {
                (self.peaks.get_or_insert_default()).record(receipt.serial, missing);
                MAX_DEBT_PERIODS
            }
            None => 1,
        };
        let deepest = self.scaled(Level::from(self.capacity) + periods * Level::from(self.refill));
        self.missing = (self.missing + self.scaled(amount)).min(deepest.max(self.missing));
    }

    fn refund(&mut self, now: Moment, receipt: Receipt, amount: u64) {
        self.catch_up(now);
        let amount = match &mut self.peaks {
            Some(peaks) => peaks.raise_after(receipt.serial, amount),
            None => amount,
        };
        self.missing = (self.missing - self.scaled(amount)).max(0);
    }

    fn reshape(&mut self, now: Moment, spec: &MeterSpec) -> bool {
        let MeterSpec::Bucket {
            capacity,
            refill,
            per,
            ..
        } = *spec
        else {
            return false;
        };
        self.catch_up(now);
        (self.capacity, self.refill) = (capacity, refill.max(1));
        nanos(per) == self.period_nanos
    }

    fn spec(&self) -> MeterSpec {
        MeterSpec::Bucket {
            capacity: self.capacity,
            refill: self.refill,
            per: Duration::from_nanos(self.period_nanos),
            lenient: self.peaks.is_none(),
        }
    }

    fn spent(&mut self, now: Moment) -> Spent {
        let used = self.used(now);
        let rounding = u64::try_from(self.scaled(used) - self.missing).unwrap_or(0);
        Spent {
            entries: Vec::from_iter((used > 0).then_some((self.updated, used))),
            rounding: Duration::from_nanos(rounding),
            ..Spent::default()
        }
    }

    fn load(&mut self, spent: &Spent) {
        let (at, used) = spent.entries.first().copied().unwrap_or_default();
        let rounding = nanos(spent.rounding).min(self.period_nanos - 1);
        self.missing = (self.scaled(used) - Level::from(rounding)).max(0);
        self.updated = at;
    }

    fn duplicate(&self) -> Box<dyn Meter> {
        Box::new(self.clone())
    }
}

/// The fullest that the bucket has been: how little was missing, each time with the serial of the
/// charge that ended it.
///
/// Had a refunded amount never been taken, the bucket would have stood that much higher ever
/// since, and spilled whatever passed its brim. Only the rest may come back.
#[derive(Clone, Debug, Default)]
struct Peaks(Vec<(u64, u64)>);

impl Peaks {
    fn record(&mut self, serial: u64, missing: u64) {
        while self.0.pop_if(|(_, lower)| *lower >= missing).is_some() {}
        if self.0.len() == MAX_PEAKS {
            // Merging the two closest overstates the later one, which only withholds a refund.
            let next = |i: usize| self.0.get(i + 1).map_or(missing, |peak| peak.1);
            match (0..MAX_PEAKS).min_by_key(|&i| next(i) - self.0[i].1) {
                Some(i) if i + 1 < MAX_PEAKS => self.0[i].0 = self.0.remove(i + 1).0,
                _ => return self.0[MAX_PEAKS - 1].0 = serial,
            }
        }
        self.0.push((serial, missing));
    }

    /// Raises history after the charge `serial` by as much of `amount` as does not spill.
    fn raise_after(&mut self, serial: u64, amount: u64) -> u64 {
        let first = self.0.partition_point(|(ended_by, _)| *ended_by <= serial);
        let Some(&(_, least_missing)) = self.0.get(first) else {
            return amount;
        };
        let amount = amount.min(least_missing);
        for (_, missing) in &mut self.0[first..] {
            *missing -= amount;
        }
        let higher = self.0[..first].partition_point(|peak| peak.1 < least_missing - amount);
        self.0.drain(higher..first);
        amount
    }
}
