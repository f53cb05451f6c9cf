//! The handle through which calls are admitted.

mod status;

use std::fmt;
use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use quotalane_core::{Failure, Usage};
use tokio::sync::watch;

use crate::active_call::ActiveCall;
use crate::call::Call;
use crate::error::Error;
use crate::gauges::record_gauges;
use crate::permit::{Attempt, Permit};
use crate::refusal::to_error;
use crate::registry::Registry;
use crate::status::{BudgetStatus, Status, StoreStatus, TenantStatus};
use crate::telemetry::shielded;
use crate::usage::{GroupBy, Report};

/// Decides when each call may go. Clones are cheap, and share one runtime.
#[derive(Clone)]
pub struct Gate(Arc<Shared>);

struct Shared {
    registry: Arc<Registry>,
    /// The actors stop when this is signalled or dropped.
    stop: watch::Sender<()>,
}

impl Gate {
    pub(crate) fn new(registry: Arc<Registry>, stop: watch::Sender<()>) -> Self {
        Self(Arc::new(Shared { registry, stop }))
    }

    pub(crate) fn stop_signal(&self) -> &watch::Sender<()> {
        &self.0.stop
    }

    /// Waits until `call` may go, and reserves its estimate.
    ///
    /// A refusal charges nothing. Neither does dropping the future, which leaves the queue at once.
    pub async fn acquire(&self, call: Call) -> Result<Permit, Error> {
        // In a statement of its own, or the future would keep room for the error while it waits.
        let call = ActiveCall::begin(self.registry(), call.0)?;
        call.admit().await
    }

    /// Like [`acquire`](Self::acquire), but refuses instead of waiting.
    pub async fn try_acquire(&self, call: Call) -> Result<Permit, Error> {
        self.acquire(call.max_wait(Duration::ZERO)).await
    }

    /// Makes a call with any client, and retries it by the cause of its failure.
    ///
    /// Each attempt is admitted anew, perhaps to a fallback model. `send` returns its value with the usage that the provider
    /// reported, or with `None` to keep the estimate. For a stream, which must hold its permit
    /// after `send` returns, see [`Permit::retry`].
    ///
    /// ```
    /// # use quotalane::{Call, Error, Failure, Gate, Usage};
    /// # async fn ask(model: &str) -> Result<(String, u64, u64), u16> { Err(400) }
    /// # async fn example(gate: Gate) -> Result<String, Error> {
    /// let call = Call::new("gpt-4o").input_tokens(1_200);
    /// gate.run(call, |attempt| async move {
    ///     let (text, input, output) = ask(attempt.upstream_model()).await.map_err(Failure::from_status)?;
    ///     Ok((text, Usage::new(input, output)))
    /// })
    /// .await
    /// # }
    /// ```
    pub async fn run<T, U, F>(
        &self,
        call: Call,
        mut send: impl FnMut(Attempt) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<(T, U), Failure>>,
        U: Into<Option<Usage>>,
    {
        let mut permit = self.acquire(call).await?;
        loop {
            let failure = match send(permit.attempt()).await {
                Ok((value, usage)) => {
                    permit.complete(usage);
                    return Ok(value);
                }
                Err(failure) => failure,
            };
            permit = permit.retry(failure).await?;
        }
    }

    /// How `model` stands now. Nothing is charged.
    pub async fn status(&self, model: impl AsRef<str>) -> Result<Status, Error> {
        let (model, _) = self.registry().resolve(model.as_ref())?;
        let snapshot = self.registry().store.fresh(|| model.snapshot()).await;
        let snapshot = snapshot.map_err(|it| to_error(&model, it))?;
        Ok(Status::new(&model, snapshot))
    }

    /// How `tenant` stands now, on all models: its limits, its budgets and its calls.
    pub async fn tenant_status(&self, tenant: impl AsRef<str>) -> TenantStatus {
        let (registry, tenant) = (self.registry(), tenant.as_ref().into());
        registry
            .store
            .fresh(|| TenantStatus::new(registry, &tenant))
            .await
    }

    /// How the budgets under `[features]` stand now. They count over all tenants.
    pub async fn feature_budgets(&self) -> Vec<BudgetStatus> {
        let registry = self.registry();
        registry.catch_up().await;
        (registry.store.fresh(|| ready(registry.budgets_of(None)))).await
    }

    /// Where what is spent is kept, and whether that works now.
    pub fn store_status(&self) -> StoreStatus {
        self.registry().store.status()
    }

    /// Who used each model's quota in the last three hours. It needs no usage log.
    ///
    /// An attempt is counted once it has ended.
    pub fn usage(&self, by: GroupBy) -> Report {
        let context = &self.registry().context;
        context
            .usage
            .recent
            .report(context.clock.wall(context.clock.now()), by)
    }

    /// Sets the `metrics` gauges: fill levels, queue depths, calls in flight and cooldowns.
    ///
    /// They change with time alone, so call this before each export. The Prometheus helper does.
    /// They are read from what each model last published, which under load is up to 250 ms old.
    pub fn record_gauges(&self) {
        shielded(|| record_gauges(self.registry()));
    }
}

/// Reaches the models behind a [`Gate`].
pub trait GateExt {
    /// Its runtime's models.
    fn registry(&self) -> &Registry;
}

impl GateExt for Gate {
    fn registry(&self) -> &Registry {
        &self.0.registry
    }
}

impl fmt::Debug for Gate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Gate").finish_non_exhaustive()
    }
}
