//! What a limiter hears.

use std::sync::Arc;

use quotalane_core::ledger::SharedLedger;
use quotalane_core::{
    Ending, LaneId, ModelPolicy, Moment, Offer, Outcome, PermitId, Pricing, QuotaReport, Snapshot,
    Spend, TenantLimitStatus, Usage, Waiter,
};
use smol_str::SmolStr;
use tokio::sync::OwnedSemaphorePermit;

use crate::actors::supervisor::{self, Blame, Reply};
use crate::call::Tags;
use crate::telemetry::Caller;

/// How many actors may die on a settlement before it is made plainer, and as many again before it
/// is given up.
const DEATHS_PER_SETTLEMENT: u8 = 3;

pub(crate) enum Message {
    /// A new call, with its room in the mailbox.
    #[expect(dead_code, reason = "the room is only held")]
    Admit(Waiter, Option<OwnedSemaphorePermit>),
    /// From a dispatcher, with the room of the new calls in it.
    #[expect(dead_code, reason = "the room is only held")]
    Offer(Offer, Vec<OwnedSemaphorePermit>),
    /// What the provider's reply said then about its quotas.
    Report(Moment, PermitId, Box<[QuotaReport]>),
    /// What a stream has shown of its usage by then.
    Revise(Moment, PermitId, Usage),
    Settle(Settlement),
    /// From adaptive concurrency.
    Resize(Option<u32>),
    /// From the retry window: a model that shares this one's quota met a 429.
    CoolDown(Moment, Option<SmolStr>),
    Reconfigure(Arc<ModelPolicy>, SharedLedger),
    /// The shutdown has begun, and ends then. It is answered when no call is left.
    Drain(Moment, Reply<()>),
    /// Another of the model's actors is out until then.
    Suspend(Moment),
    Query(Query),
}

/// The end of a call. A 429 travels in it, so the model stops in the step that frees the permit.
pub(crate) struct Settlement {
    pub(crate) at: Moment,
    pub(crate) permit: PermitId,
    pub(crate) ending: Ending,
    /// Who met the 429, if there was one.
    pub(crate) throttled: Option<Box<(Caller, Tags)>>,
}

/// It changes nothing, and is answered after all that was sent before it.
pub(crate) enum Query {
    Snapshot(Reply<Snapshot>),
    /// How much of the model is taken.
    Fill(Reply<f64>),
    /// How many permits a tenant holds, and how its limits stand.
    Tenant(SmolStr, Reply<(usize, Vec<TenantLimitStatus>)>),
    /// The most that each of some calls would take from budgets.
    Spends(LaneId, Vec<Pricing>, Reply<Vec<Spend>>),
}

impl supervisor::Message for Message {
    fn blame(&mut self, deaths: u8) -> Blame {
        match self {
            Self::Admit(waiter, _) if waiter.blame() && waiter.is_waiting() => Blame::TryAgain,
            Self::Settle(settlement) if deaths < 2 * DEATHS_PER_SETTLEMENT => {
                if deaths == DEATHS_PER_SETTLEMENT {
                    settlement.ending = Outcome::Ended.into();
                }
                Blame::TryAgain
            }
            Self::Admit(..) | Self::Settle(_) | Self::Report(..) | Self::Revise(..) => {
                Blame::GiveUp
            }
            _ => Blame::NoCall,
        }
    }

    fn outlasts_outage(&self) -> bool {
        matches!(
            self,
            Self::Settle(_) | Self::CoolDown(..) | Self::Reconfigure(..)
        )
    }
}
