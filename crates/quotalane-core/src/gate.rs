//! A model's concurrency limit over all replicas: what `Permits` counts, as meters in the ledger.

use std::sync::Arc;
use std::time::Duration;

use crate::ledger::{Amendment, Debit, ModelLedger, OpenMeter, Precedence, Role, Scope};
use crate::meter::MeterSpec;
use crate::permits::Permits;
use crate::tenant::Judged;
use crate::{Blocked, Checks, LaneId, ModelPolicy, Moment, Reason, Resource};

/// The meters only count. Floors carry the limit, since it adapts and a call may bring its own.
#[derive(Debug)]
pub(crate) struct Gate {
    total: OpenMeter,
    lanes: Vec<OpenMeter>,
}

impl Gate {
    pub(crate) fn open(
        now: Moment,
        ledger: &ModelLedger,
        policy: &ModelPolicy,
        key: Option<&str>,
    ) -> Arc<Self> {
        let scope = Scope::Gate(&policy.name, key);
        let open = |role| {
            let name = scope.meter(role, Resource::Requests, Duration::ZERO);
            ledger.open(now, name, &MeterSpec::IN_FLIGHT_TALLY)
        };
        let lanes = policy.lanes.iter();
        Arc::new(Self {
            total: open(Role::Tally),
            lanes: (lanes.map(|lane| open(Role::LaneTally(&lane.name)))).collect(),
        })
    }

    /// Adds the debits that take a permit.
    pub(crate) fn plan(
        &self,
        call: Judged<'_>,
        policy: &ModelPolicy,
        permits: &Permits,
        debits: &mut Vec<Debit>,
    ) {
        let request = call.request;
        let (lane, first) = (request.lane.0, debits.len());
        let mut most = request
            .own()
            .max_concurrency
            .map(|own| u64::from(own.max(1)));
        let mut most_in_lane = None;
        if let Some(limit) = permits.limit().map(u64::from) {
            let held_by = |lane: usize| self.lanes[lane].used(call.now, call.ledger);
            let (kept, shares) = (permits.kept_from(request.lane, held_by), permits.shares());
            // What other lanes hold may be out of date, so their reserves are guarded here too.
            let reserved: u64 = shares.iter().map(|share| share.reserve).sum();
            let unreserved = limit.saturating_sub(reserved - shares[lane].reserve);
            most_in_lane = Some(shares[lane].cap.min(unreserved));
            most = Some(limit.saturating_sub(kept).min(most.unwrap_or(limit)));
        }
        for (meter, most) in [(&self.total, most), (&self.lanes[lane], most_in_lane)] {
            let most = most.filter(|_| request.checks == Checks::All);
            debits.push(meter.debit_up_to(1, most));
        }
        Precedence::by_priority(policy.lanes[lane].priority, request.blocked_since)
            .give_to(&mut debits[first..]);
    }

    pub(crate) fn blocks(
        &self,
        call: Judged<'_>,
        policy: &ModelPolicy,
        permits: &Permits,
        debits: &mut Vec<Debit>,
    ) -> Option<Blocked> {
        debits.clear();
        self.plan(call, policy, permits, debits);
        Some(Blocked {
            shortfall: Some(Box::new(call.ledger.quote(call.now, debits).err()?)),
            ..Blocked::until(Reason::NoPermits, Moment::NEVER)
        })
    }

    pub(crate) fn release(&self, lane: LaneId) -> [Amendment; 2] {
        [&self.total, &self.lanes[lane.0]].map(|meter| meter.amendment(1, 0))
    }
}
