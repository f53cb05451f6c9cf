//! Takes over what an earlier process had spent.

use std::collections::HashMap;
use std::time::Duration;

use super::SavedMeter;
use crate::ledger::table::Found;
use crate::ledger::{MemoryLedger, MeterId, MeterKey, Receipt};
use crate::meter::{Meter, MeterSpec, Spent, is_far_ahead};
use crate::share::in_proportion;
use crate::time::nanos;
use crate::{Limit, Moment};

/// The generation of a meter that was loaded, and that no config has opened yet.
const LOADED: u64 = 0;
/// After a crash, short limits are charged at least this fraction: twice what makes a write urgent.
const CRASH_DIVISOR: u64 = super::URGENT_DIVISOR / 2;
/// Early in 2026. A clock before this is yet to be set, and what is saved must wait for that.
const CLOCK_IS_SET: Moment = Moment::from_nanos(1_767_225_600_000_000_000);
const LOST_AT_MOST: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(super) struct Resumption {
    /// When this process began, if the one before did not stop cleanly.
    crashed: Option<Moment>,
    /// The providers' limits that were loaded, by their family.
    families: HashMap<Box<str>, Vec<MeterId>>,
}

impl Resumption {
    /// Also gives the meters that must be saved again, as they were saved under a wrong clock.
    pub(super) fn load(
        now: Moment,
        memory: &mut MemoryLedger,
        saved: Vec<SavedMeter>,
        after_crash: bool,
    ) -> (Self, Vec<MeterId>) {
        let mut corrected = Vec::new();
        for saved in saved {
            let is_corrected = now >= CLOCK_IS_SET && is_for_later(now, &saved);
            let key = MeterKey::from(&*saved.key);
            let (id, _) = memory.find_or_build(now, &key, LOADED, &saved.spec);
            if let Some(meter) = memory.table.meter(id) {
                fill(&mut **meter, now, saved);
            }
            corrected.extend(is_corrected.then_some(id));
            memory.table.close(id);
        }
        (Self::of(memory, after_crash.then_some(now)), corrected)
    }

    /// For a model's own ledger.
    pub(super) fn lend(&self, memory: &mut MemoryLedger) -> Self {
        Self::of(memory, self.crashed)
    }

    fn of(memory: &mut MemoryLedger, crashed: Option<Moment>) -> Self {
        let mut families = HashMap::<_, Vec<_>>::new();
        for (id, entry) in memory.table.entries() {
            if let Some(family) = MeterKey::family_of(&entry.key)
                && MeterKey::is_a_providers_rate(&entry.key)
            {
                families.entry(family.into()).or_default().push(id);
            }
        }
        Self { crashed, families }
    }

    /// What a meter that was just opened owes for calls that it has not seen.
    pub(super) fn owed(
        &self,
        now: Moment,
        memory: &mut MemoryLedger,
        id: MeterId,
        found: Found,
        spec: &MeterSpec,
    ) -> u64 {
        if !matches!(
            found,
            Found::Nothing | Found::Predecessor(_) | Found::Outdated(LOADED)
        ) {
            return 0;
        }
        let now = memory.advance(now);
        let entry = memory.table.entry(id);
        let Some(entry) = entry.filter(|entry| MeterKey::is_limit(&entry.key)) else {
            return 0;
        };
        let room = spec.capacity().saturating_sub(entry.meter.used(now));
        let lost = self.lost_in_crash(now, &mut *entry.meter);
        // The config has changed the limit's window, and with it the meter's name.
        let kin = MeterKey::family_of(&entry.key).and_then(|family| self.families.get(family));
        let kin = kin
            .into_iter()
            .flatten()
            .filter(|_| found == Found::Nothing);
        let carried = kin.filter_map(|&kin| {
            let kin = memory.table.meter(kin)?;
            Some(spent_within(&mut **kin, now, spec.window()))
        });
        (carried.max().unwrap_or(0)).saturating_add(lost).min(room)
    }

    /// What is left by `now` of a charge for what the last process may not have written: as much
    /// again as in the last second that it did write, since a burst may have gone on.
    fn lost_in_crash(&self, now: Moment, known: &mut dyn Meter) -> u64 {
        let spec = known.spec();
        let is_short = !spec.window().is_zero() && spec.window() < Limit::DAY;
        let Some(at) = (self.crashed).filter(|at| is_short && now < *at + spec.window()) else {
            return 0;
        };
        let mut meter = spec.build();
        let entries = known.spent(now).entries;
        let newest = entries.last().map_or(now, |entry| entry.0);
        let latest = entries
            .iter()
            .filter(|entry| entry.0 + LOST_AT_MOST > newest);
        let burst = latest.fold(0, |sum, entry| entry.1.saturating_add(sum));
        let lost = burst.max(spec.capacity().div_ceil(CRASH_DIVISOR));
        meter.charge(Receipt { at, serial: 0 }, lost);
        meter.used(now)
    }
}

fn fill(meter: &mut dyn Meter, now: Moment, saved: SavedMeter) {
    let entries = saved.entries;
    if matches!(saved.spec, MeterSpec::Calendar { .. }) {
        return meter.load(&Spent {
            entries,
            ..Spent::default()
        });
    }
    for (at, amount) in entries {
        // The system's clock may have been set back.
        let at = at.min(now);
        meter.charge(Receipt { at, serial: 0 }, amount);
    }
}

/// What `meter` was charged in the last `window`: exactly if it knows when, else in proportion.
fn spent_within(meter: &mut dyn Meter, now: Moment, window: Duration) -> u64 {
    let spec = meter.spec();
    if matches!(spec, MeterSpec::Sliding { .. }) {
        let slots = meter.spent(now).entries.into_iter();
        (slots.filter(|(ends, _)| *ends + window > now))
            .fold(0, |sum, (_, amount)| amount.saturating_add(sum))
    } else {
        let used = meter.used(now);
        in_proportion(used, nanos(window), nanos(spec.window())).min(used)
    }
}

/// Whether it is a count for a day or month that is far ahead.
fn is_for_later(now: Moment, saved: &SavedMeter) -> bool {
    let MeterSpec::Calendar { period, zone, .. } = &saved.spec else {
        return false;
    };
    (saved.entries.iter()).any(|(resets, _)| is_far_ahead(now, *resets, *period, zone))
}
