//! One limit of a tenant, and how its features divide it.

use std::collections::BTreeMap;

use smol_str::SmolStr;

use super::{FeaturePolicy, Funding, Judged};
use crate::ledger::{Amendment, Debit, ModelLedger, OpenMeter, Role, Scope};
use crate::meter::Level;
use crate::{Cost, Limit, MeterKind, Moment, Rate, Refusal, Share};

/// Opens the meters for some of `limits`, under one scope.
#[derive(Clone, Copy)]
pub(super) struct Opener<'a> {
    pub(super) now: Moment,
    pub(super) ledger: &'a ModelLedger,
    pub(super) scope: Scope<'a>,
    pub(super) limits: &'a [Limit],
}

/// What a call must leave of its tenant's limit.
#[derive(Clone, Copy, Default)]
pub(super) struct Kept {
    /// For the tenant's own calls in higher lanes.
    pub(super) for_lanes: Share,
    /// For its calls that have waited longer.
    pub(super) claimed: Cost,
}

/// A meter of the same kind as some limit, and perhaps smaller.
#[derive(Debug)]
pub(super) struct Part {
    pub(super) meter: OpenMeter,
    rate: Rate,
    counts_calls_in_flight: bool,
}

impl Opener<'_> {
    /// A part that allows `amount` in each of `limit`'s windows.
    pub(super) fn part(self, role: Role<'_>, limit: &Limit, amount: u64) -> Part {
        let capacity = limit.capacity_for(amount);
        let lenient = matches!(role, Role::FeatureReserve(_));
        let spec = limit.spec(capacity, amount, limit.per, lenient);
        let name = self.scope.meter(role, limit.resource, limit.per);
        Part {
            meter: self.ledger.open_among(self.now, name, &spec, self.limits),
            rate: Rate {
                amount,
                ..limit.rate()
            },
            counts_calls_in_flight: !limit.is_rate(),
        }
    }
}

impl Part {
    pub(super) fn rate(&self) -> Option<Rate> {
        (!self.counts_calls_in_flight).then_some(self.rate)
    }

    pub(super) fn check_size(&self, cost: Cost) -> Result<(), Refusal> {
        self.rate.check_size(self.amount(cost), self.meter.capacity)
    }

    /// `keep` is what to leave, or `None` to pay without waiting.
    pub(super) fn debit(&self, cost: Cost, keep: Option<Level>) -> Debit {
        self.meter.debit_leaving(self.amount(cost), keep)
    }

    pub(super) fn amendment(&self, [from, to]: [Cost; 2]) -> Amendment {
        let to = if self.counts_calls_in_flight {
            0
        } else {
            self.amount(to)
        };
        self.meter.amendment(self.amount(from), to)
    }

    /// What to leave for a waiter that costs `claimed`, if there is one.
    fn claimed(&self, claimed: Cost) -> Level {
        if claimed.requests == 0 {
            0
        } else {
            self.amount(claimed).into()
        }
    }

    fn amount(&self, cost: Cost) -> u64 {
        if self.counts_calls_in_flight {
            1
        } else {
            cost[self.rate.resource]
        }
    }
}

#[derive(Debug)]
pub(super) struct OwnLimit {
    whole: Part,
    /// A level that is kept on such a meter costs no throughput.
    is_quick_bucket: bool,
    feature_cap: Option<Part>,
    feature_reserve: Option<Part>,
    /// What is left on these is not lent. On a bucket that is a level: the rate is shared.
    other_reserves: Vec<Part>,
}

impl OwnLimit {
    pub(super) fn open(
        opener: Opener<'_>,
        limit: &Limit,
        features: &BTreeMap<SmolStr, FeaturePolicy>,
        feature: Option<&str>,
    ) -> Self {
        let part =
            |role, share: Share| opener.part(role, limit, share.at_least_one_of(limit.amount));
        let mut own = Self {
            whole: part(Role::Main, Share::WHOLE),
            is_quick_bucket: matches!(limit.meter, MeterKind::Bucket { .. }) && !limit.is_daily(),
            feature_cap: None,
            feature_reserve: None,
            other_reserves: Vec::new(),
        };
        for (name, policy) in features {
            let reserve = (policy.reserve > Share::ZERO)
                .then(|| part(Role::FeatureReserve(name), policy.reserve));
            if Some(name.as_str()) == feature {
                own.feature_cap = policy.cap.map(|cap| part(Role::FeatureCap(name), cap));
                own.feature_reserve = reserve;
            } else {
                own.other_reserves.extend(reserve);
            }
        }
        own
    }

    /// Borrowing spares the tenant's rates, but not its calls in flight or a feature's cap.
    fn applies_to(&self, funding: Funding) -> bool {
        funding == Funding::Committed || self.whole.counts_calls_in_flight
    }

    pub(super) fn parts(&self, funding: Funding) -> impl Iterator<Item = &Part> {
        let whole = self.applies_to(funding).then_some(&self.whole);
        whole.into_iter().chain(&self.feature_cap)
    }

    pub(super) fn own_reserve(&self, funding: Funding) -> Option<&Part> {
        (self.feature_reserve.as_ref()).filter(|_| self.applies_to(funding))
    }

    pub(super) fn plan(
        &self,
        call: Judged<'_>,
        funding: Funding,
        kept: Kept,
        debits: &mut Vec<Debit>,
    ) {
        let (now, ledger, cost) = (call.now, call.ledger, call.request.price.cost);
        debits.extend(self.feature_cap.iter().map(|cap| cap.debit(cost, Some(0))));
        if !self.applies_to(funding) {
            return;
        }
        let unused = |reserve: &Part| reserve.meter.level(now, ledger).max(0);
        let amount = Level::from(self.whole.amount(cost));
        let is_within_reserve = self
            .feature_reserve
            .iter()
            .any(|own| unused(own) >= amount.max(1));
        let for_features = self.other_reserves.iter().map(unused).sum::<Level>();
        // Without this, a tenant's own batch job would make its chat wait.
        let for_lanes = if self.is_quick_bucket {
            Level::from(kept.for_lanes.of(self.whole.meter.capacity))
        } else {
            0
        };
        let keep = if is_within_reserve {
            0
        } else {
            for_features.max(for_lanes) + self.whole.claimed(kept.claimed)
        };
        debits.push(self.whole.debit(cost, Some(keep)));
        debits.extend(self.feature_reserve.iter().map(|own| own.debit(cost, None)));
    }
}
