//! Which meters a model's limits and lanes need. A layout never changes: calls in flight keep the
//! one that they were charged under.

use std::sync::Arc;
use std::time::Duration;

use super::limit_meters::LimitMeters;
use crate::ledger::{MeterId, ModelLedger, OpenMeter, Role, Scope};
use crate::meter::MeterSpec;
use crate::{Cost, Learned, Limit, ModelPolicy, Moment, Reason, Resource, Share};

pub(super) const TALLY_WINDOW: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub(crate) struct Layout {
    /// Counts reloads. Layouts with the same one have the same limits and lanes, in other sizes.
    pub(super) config: u32,
    /// The limits as the config has them.
    configured: Arc<[Limit]>,
    /// The most that each lane can take at once.
    pub(crate) largest_calls: Vec<Cost>,
    /// In the order of the policy's limits.
    pub(crate) limits: Vec<LimitMeters>,
    /// For each lane, the reserves of the lanes above it.
    pub(crate) reserved_above: Vec<Share>,
    /// Each lane's priority.
    pub(crate) priorities: Vec<u32>,
    /// Counts the last minute's tokens, for calls that bring a token limit of their own.
    pub(super) tally: OpenMeter,
}

impl Layout {
    /// With nothing learned. `config` counts reloads.
    pub(super) fn new(
        now: Moment,
        policy: &ModelPolicy,
        ledger: &mut ModelLedger,
        config: u32,
    ) -> Self {
        Self {
            config,
            ..Self::open(now, policy, ledger, policy.limits.as_slice().into(), &[])
        }
    }

    /// The same limits as `learned` shows them to be. `policy` is given the amounts in effect.
    pub(super) fn revised(
        &self,
        now: Moment,
        policy: &mut ModelPolicy,
        ledger: &mut ModelLedger,
        learned: &[Learned],
    ) -> Self {
        let limits = std::iter::zip(&*self.configured, learned);
        policy.limits = (limits.map(|(limit, it)| limit.in_effect(it.amount))).collect();
        Self {
            config: self.config,
            ..Self::open(now, policy, ledger, Arc::clone(&self.configured), learned)
        }
    }

    fn open(
        now: Moment,
        policy: &ModelPolicy,
        ledger: &mut ModelLedger,
        configured: Arc<[Limit]>,
        learned: &[Learned],
    ) -> Self {
        ledger.shared = ledger.shared.revised();
        let limits: Vec<_> = (std::iter::zip(&policy.limits, &*configured).enumerate())
            .map(|(index, (limit, configured))| {
                let learned = learned.get(index).copied().unwrap_or_default();
                LimitMeters::new(now, limit, configured, learned, policy, ledger)
            })
            .collect();
        let largest_calls = (0..policy.lanes.len()).map(|lane| {
            Cost::from_fn(|resource| {
                (limits
                    .iter()
                    .filter(|limit| limit.is_rate && limit.rate.resource == resource))
                .map(|limit| limit.lanes[lane].allotment.largest_call)
                .fold(u64::MAX, u64::min)
            })
        });
        let reserved_above = policy.lanes.iter().map(|lane| {
            let above = policy.lanes.iter().filter(|it| it.priority < lane.priority);
            above.fold(Share::ZERO, |sum, it| {
                sum.checked_add(it.reserve).unwrap_or(Share::WHOLE)
            })
        });
        let name = Scope::Model(&policy.name).meter(Role::Tally, Resource::Tokens, TALLY_WINDOW);
        Self {
            config: 0,
            configured,
            largest_calls: largest_calls.collect(),
            limits,
            reserved_above: reserved_above.collect(),
            priorities: policy.lanes.iter().map(|lane| lane.priority).collect(),
            tally: ledger.open(now, name, &MeterSpec::tally(TALLY_WINDOW)),
        }
    }

    /// The limit that `meter` belongs to, and what waiting on it means if that limit is a rate.
    pub(super) fn meaning(&self, meter: MeterId) -> Option<(Reason, &LimitMeters)> {
        self.limits.iter().find_map(|limit| {
            let is = |it: Option<&OpenMeter>| it.is_some_and(|it| it.id == meter);
            let lanes = || limit.lanes.iter();
            let reason = if is(limit.pacer.as_ref().map(|pacer| &pacer.meter)) {
                Reason::Paced
            } else if lanes().any(|lane| is(lane.cap.as_ref())) {
                Reason::LaneCap
            } else if is(Some(&limit.main))
                || is(limit.spare.as_ref())
                || is(limit.uncommitted.as_ref().map(|part| &part.meter))
                || lanes().any(|lane| is(Some(&lane.tally)))
            {
                Reason::OverLimit
            } else {
                return None;
            };
            Some((reason, limit))
        })
    }
}
