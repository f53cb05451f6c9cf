//! Asks a model's actors how it stands. Each answer reflects all that was sent to them before.

use quotalane_core::{
    Blocked, LaneId, Moment, Pricing, Reason, Refusal, Snapshot, Spend, TenantLimitStatus,
};
use smol_str::SmolStr;

use super::Model;
use crate::actors::limiter::{self, Query};
use crate::actors::{Address, Message, Reply, concurrency, dispatcher};

/// How many calls the limiter prices in one step.
const PRICED_AT_ONCE: usize = 256;

impl Model {
    pub(crate) async fn snapshot(&self) -> Result<Snapshot, Refusal> {
        self.query(&self.actors.concurrency, concurrency::Message::CatchUp)
            .await?;
        self.waiting_of(&SmolStr::default()).await?;
        self.ask_limiter(Query::Snapshot).await
    }

    /// How much of the model is taken, from 0 up.
    pub(crate) async fn fill(&self) -> f64 {
        self.ask_limiter(Query::Fill).await.unwrap_or(f64::INFINITY)
    }

    /// How many permits `tenant` holds, and how its limits for this model stand.
    pub(crate) async fn tenant(
        &self,
        tenant: &SmolStr,
    ) -> Result<(usize, Vec<TenantLimitStatus>), Refusal> {
        self.ask_limiter(|reply| Query::Tenant(tenant.clone(), reply))
            .await
    }

    pub(crate) async fn waiting_of(&self, tenant: &SmolStr) -> Result<usize, Refusal> {
        let mut waiting = 0;
        for lane in self.actors.lanes().filter(|lane| lane.has_waiters()) {
            let count = |reply| dispatcher::Message::Count(tenant.clone(), reply);
            waiting += self.query(&lane.dispatcher, count).await?;
        }
        Ok(waiting)
    }

    /// The most that each of `calls` would take from budgets in `lane`.
    pub async fn most_spends(&self, lane: LaneId, calls: &[Pricing]) -> Vec<Spend> {
        let mut spends = Vec::with_capacity(calls.len());
        for calls in calls.chunks(PRICED_AT_ONCE) {
            let query = |reply| Query::Spends(lane, calls.to_vec(), reply);
            match self.ask_limiter(query).await {
                Ok(learned) => spends.extend(learned),
                Err(_) => spends.extend(calls.iter().map(|it| it.first_price().spend)),
            }
        }
        spends
    }

    /// Refuses new calls from now. The result waits until no call is left.
    pub(crate) fn drain(&self, deadline: Moment) -> impl Future + use<> {
        let (reply, drained) = Reply::new();
        self.actors
            .limiter
            .send(limiter::Message::Drain(deadline, reply));
        drained
    }

    async fn ask_limiter<T>(&self, query: impl FnOnce(Reply<T>) -> Query) -> Result<T, Refusal> {
        let message = |reply| limiter::Message::Query(query(reply));
        self.query(&self.actors.limiter, message).await
    }

    async fn query<M: Message, T>(
        &self,
        actor: &Address<M>,
        message: impl FnOnce(Reply<T>) -> M,
    ) -> Result<T, Refusal> {
        let _room = self.mailbox_room(LaneId(0)).await;
        let out_of_service = || self.actors.out_of_service(self.context.clock.now());
        out_of_service().map_or(Ok(()), Err)?;
        let (reply, answer) = Reply::new();
        actor.send(message(reply));
        let restarting =
            || Refusal::Later(Blocked::until(Reason::Restarting, self.context.clock.now()));
        answer
            .await
            .map_err(|_| out_of_service().unwrap_or_else(restarting))
    }
}
