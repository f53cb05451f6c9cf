//! One meter as a replica sees it: the store's last word, and what has happened here since.

use std::time::Duration;

use super::share::Supposed;
use super::{CLAIM_LASTS, Census, Change, MeterState, Party, ReplicaId};
use crate::Moment;
use crate::ledger::{Claim, MeterKey, Receipt};
use crate::meter::{Level, Meter, MeterSpec, TALLY_CAPACITY, reshape, slot_width};
use crate::time::nanos;

/// Most meters of a call are tallies and pacers that do not decide on it. In heavy traffic they go
/// to the store only this often, which halves what a batch costs there.
pub(super) const REST: Duration = Duration::from_millis(10);

#[derive(Debug)]
#[expect(clippy::struct_excessive_bools, reason = "each is about another list")]
pub(super) struct Mirror {
    /// Exactly what the store had at `version`. Calls in flight are not on it.
    pub(super) seen: Box<dyn Meter>,
    pub(super) version: Moment,
    /// When the store last told how it stands.
    pub(super) read: Moment,
    parties: Vec<Party>,
    pub(super) counts_calls_in_flight: bool,
    is_lenient: bool,
    /// Set if it only counts or steers, and guards no limit. Changes within one such step of time
    /// are as good as one.
    advisory_step: Option<Duration>,
    /// This replica's calls in flight.
    pub(super) held: u64,
    /// The amounts of the proposals that await their verdict.
    pub(super) proposed: u64,
    /// The charges that `seen` lacks, sent or not.
    unseen: u64,
    pub(super) changes: Vec<Change>,
    pub(super) claim: Option<Claim>,
    supposed: Option<Box<Supposed>>,
    /// It is a provider's limit that was never read, so nothing says that any of it is left.
    pub(super) is_blind: bool,
    /// `seen` is from an earlier epoch, so the store may lack it.
    pub(super) must_restore: bool,
    /// The next reply must tell all of it.
    pub(super) needs_all: bool,
    /// Its place in the batch that is out.
    pub(super) place: Option<usize>,
    pub(super) is_due: bool,
    pub(super) is_looked_at: bool,
    pub(super) is_watched: bool,
}

/// The store's serials are its times.
pub(super) fn receipt_at(at: Moment) -> Receipt {
    let serial = at.as_nanos();
    Receipt { at, serial }
}

fn is_lenient(spec: &MeterSpec) -> bool {
    matches!(spec, MeterSpec::Bucket { lenient: true, .. })
}

fn advisory_step(spec: &MeterSpec) -> Option<Duration> {
    match *spec {
        MeterSpec::Sliding {
            capacity: TALLY_CAPACITY,
            hold,
        } => Some(slot_width(hold)),
        _ => is_lenient(spec).then_some(REST),
    }
}

impl Mirror {
    pub(super) fn new(key: &MeterKey, spec: &MeterSpec) -> Self {
        Self {
            seen: spec.build(),
            version: Moment::default(),
            read: Moment::default(),
            parties: Vec::new(),
            counts_calls_in_flight: matches!(spec, MeterSpec::InFlight { .. }),
            is_lenient: is_lenient(spec),
            advisory_step: advisory_step(spec),
            held: 0,
            proposed: 0,
            unseen: 0,
            changes: Vec::new(),
            claim: None,
            supposed: None,
            is_blind: MeterKey::is_a_providers_rate(key.as_str()),
            must_restore: false,
            needs_all: false,
            place: None,
            is_due: false,
            is_looked_at: false,
            is_watched: false,
        }
    }

    pub(super) fn reshape(&mut self, now: Moment, spec: &MeterSpec) {
        self.needs_all |= self.seen.spec() != *spec;
        (self.is_lenient, self.advisory_step) = (is_lenient(spec), advisory_step(spec));
        reshape(
            &mut self.seen,
            receipt_at(now),
            spec,
            &crate::Skew::default(),
        );
        if let Some(supposed) = &mut self.supposed {
            supposed.reshape(receipt_at(now), spec);
        }
    }

    pub(super) fn is_advisory(&self) -> bool {
        self.advisory_step.is_some() && self.claim.is_none()
    }

    /// Whether it is left out of a batch that can do without it.
    pub(super) fn rests(&self, now: Moment) -> bool {
        self.is_advisory() && self.place.is_none() && now < self.read + REST
    }

    /// Whether anything would be lost with it.
    pub(super) fn is_spent(&mut self, now: Moment) -> bool {
        self.is_due
            || self.is_looked_at
            || self.place.is_some()
            || self.claim.is_some()
            || !self.changes.is_empty()
            || self.level(now) < self.seen.capacity().into()
            || (self.supposed.as_mut()).is_some_and(|it| it.meter.used(now) > 0)
    }

    pub(super) fn level(&mut self, now: Moment) -> Level {
        self.seen.level(now) - self.beyond_seen(now)
    }

    /// When `debit` will fit beside what other replicas claim before it, if not now.
    pub(super) fn short_until(
        &mut self,
        now: Moment,
        debit: Claim,
        own: ReplicaId,
    ) -> Option<Moment> {
        let (mut floor, mut taken) = (debit.floor, Level::from(debit.amount));
        for party in &self.parties {
            if let Some(claim) = party.claim
                && now < party.renewed + CLAIM_LASTS
                && (claim.precedence, party.replica) < (debit.precedence, own)
            {
                floor = floor.max(claim.floor);
                taken += Level::from(claim.amount);
            }
        }
        self.seen
            .short_until(now, floor + taken + self.beyond_seen(now))
    }

    /// The level, if all replicas have spent as this one has.
    pub(super) fn supposed_level(&mut self, now: Moment, census: Census) -> Level {
        let (held, others) = (self.held, self.held_by_others(now));
        let supposed = self.supposed(now);
        supposed.meter.level(now) - supposed.in_flight(census, held, others)
    }

    /// When this replica's share will allow `amount` above `floor`, if not now.
    pub(super) fn beyond_share_until(
        &mut self,
        now: Moment,
        amount: u64,
        floor: Level,
        census: Census,
    ) -> Option<Moment> {
        let (held, others) = (self.held, self.held_by_others(now));
        let (proposed, is_lenient) = (self.proposed, self.is_lenient);
        let (taken, is_in_flight) = (amount.saturating_add(proposed), self.counts_calls_in_flight);
        let supposed = self.supposed(now);
        let need = if is_in_flight {
            supposed.in_flight(census, held.saturating_add(taken), others) - census.remainder()
        } else if is_lenient || amount == 0 {
            // A pacer is too shallow to divide. Its debt spaces the calls out instead.
            Level::from(amount) + Level::from(census.times(proposed))
        } else {
            Level::from(census.times(taken)) - census.remainder()
        };
        supposed.meter.short_until(now, floor + need)
    }

    /// Takes `amount` without asking. `share` is set while the replica keeps to one.
    pub(super) fn charge(&mut self, now: Moment, amount: u64, share: Option<Census>) {
        self.count(now, amount, share);
        if !self.counts_calls_in_flight {
            self.tell(Change::Charge(now, amount));
        }
    }

    /// Counts a charge that the store has made, or will.
    pub(super) fn count(&mut self, now: Moment, amount: u64, share: Option<Census>) {
        if self.counts_calls_in_flight {
            self.held = self.held.saturating_add(amount);
        } else if let Some(census) = share {
            (self.supposed(now).meter).charge(receipt_at(now), census.times(amount));
        }
    }

    /// Takes `amount` while the store is out of reach.
    pub(super) fn charge_alone(&mut self, now: Moment, amount: u64, census: Census) {
        let is_in_flight = self.counts_calls_in_flight;
        let supposed = self.supposed(now);
        if is_in_flight {
            self.count(now, amount, None);
        } else {
            (supposed.unreported()).charge(receipt_at(now), census.times(amount));
        }
    }

    pub(super) fn refund(&mut self, charged: Moment, amount: u64) {
        if self.counts_calls_in_flight {
            self.held = self.held.saturating_sub(amount);
        } else {
            self.tell(Change::Refund(charged, amount));
        }
    }

    /// Gives back some of what [`charge_alone`](Self::charge_alone) took.
    pub(super) fn refund_alone(
        &mut self,
        now: Moment,
        charged: Moment,
        amount: u64,
        census: Census,
    ) {
        if self.counts_calls_in_flight {
            return self.refund(charged, amount);
        }
        (self.supposed(now).unreported()).refund(now, receipt_at(charged), census.times(amount));
    }

    /// Lists what was spent alone for the store to hear of.
    pub(super) fn report(&mut self, now: Moment, census: Census) {
        let charges = self.supposed.as_mut().map(|it| it.report(now, census));
        for charge in charges.into_iter().flatten() {
            self.tell(charge);
        }
    }

    pub(super) fn end_share(&mut self) {
        self.supposed = None;
    }

    /// The store has applied `changes`.
    pub(super) fn acknowledge(&mut self, changes: &[Change]) {
        for change in changes {
            if let Change::Charge(_, amount) = *change {
                self.unseen = self.unseen.saturating_sub(amount);
            }
        }
    }

    /// A panic has taken the batch that named it, so only its later changes are still unseen.
    pub(super) fn on_batch_lost(&mut self) {
        (self.unseen, self.needs_all) = (0, true);
        for change in std::mem::take(&mut self.changes) {
            self.tell(change);
        }
    }

    pub(super) fn load(&mut self, now: Moment, state: MeterState) {
        self.seen.load(&state.spent);
        (self.version, self.parties) = (state.version, state.parties);
        (self.read, self.must_restore, self.is_blind) = (now, false, false);
    }

    /// Begun from what is known when it is first needed, which must be before that changes.
    pub(super) fn supposed(&mut self, now: Moment) -> &mut Supposed {
        self.supposed.get_or_insert_with(|| {
            let mut meter = self.seen.duplicate();
            if self.unseen > 0 {
                meter.charge(receipt_at(now), self.unseen);
            }
            Box::new(Supposed::new(meter, self.held))
        })
    }

    fn tell(&mut self, change: Change) {
        if let Change::Charge(_, amount) = change {
            self.unseen = self.unseen.saturating_add(amount);
        }
        let step = self.advisory_step.map_or(1, nanos);
        // A charge may move before a refund, but no refund before its charge.
        let reach = if matches!(change, Change::Charge(..)) {
            2
        } else {
            1
        };
        for earlier in self.changes.iter_mut().rev().take(reach) {
            if let (Change::Charge(then, sum), Change::Charge(at, amount))
            | (Change::Refund(then, sum), Change::Refund(at, amount)) = (earlier, change)
                && (*then == at || then.round_up(step) == at.round_up(step))
            {
                *sum = sum.saturating_add(amount);
                return;
            }
        }
        self.changes.push(change);
    }

    fn beyond_seen(&self, now: Moment) -> Level {
        let own = [self.held, self.proposed, self.unseen].map(Level::from);
        own.into_iter().sum::<Level>() + self.held_by_others(now)
    }

    fn held_by_others(&self, now: Moment) -> Level {
        let alive = (self.parties.iter()).filter(|party| now < party.renewed + party.lease);
        alive.map(|party| Level::from(party.held)).sum()
    }
}
