//! Starts and stops the actors.

use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use jiff::Timestamp;
use quotalane_config::{Config, Settings};
use quotalane_core::FailPoint;
use tokio::sync::watch;

use crate::actors::Tree;
use crate::clock::Clock;
use crate::context::Context;
use crate::error::Error;
use crate::gate::{Gate, GateExt};
use crate::registry::Registry;
use crate::store::Store;
use crate::telemetry::{EventKind, Events, Subject};
use crate::usage::Log;

/// The running actors of one config.
///
/// They stop at [`shutdown`](Self::shutdown), or when this and every [`Gate`] have been dropped.
/// Runtimes share nothing, so a process may have several.
pub struct Runtime {
    gate: Gate,
}

/// Starts a [`Runtime`] with a fixed calendar and jitter, for tests and simulations.
#[derive(Debug)]
#[must_use]
pub struct RuntimeBuilder {
    config: Config,
    wall_time: Option<Timestamp>,
    /// In place of the one that is made at the start.
    #[cfg(test)]
    pub(crate) clock: Option<Clock>,
    seed: Option<u64>,
    pub(crate) fail_point: FailPoint,
}

impl Runtime {
    /// Starts the actors on the current tokio runtime, which needs its time driver, and for Redis
    /// its I/O driver. It fails if the store or the usage log cannot be opened.
    pub async fn start(config: Config) -> Result<Self, Error> {
        Self::builder(config).start().await
    }

    /// Like [`start`](Self::start), with options.
    pub fn builder(config: Config) -> RuntimeBuilder {
        RuntimeBuilder {
            config,
            wall_time: None,
            #[cfg(test)]
            clock: None,
            seed: None,
            fail_point: FailPoint::default(),
        }
    }

    /// A handle through which calls are admitted.
    pub fn gate(&self) -> Gate {
        self.gate.clone()
    }

    /// Subscribes to the events from now on.
    pub fn events(&self) -> Events {
        let context = &self.gate.registry().context;
        context.telemetry.bus.subscribe(context.clock.clone())
    }

    /// Puts `config` in force at once, for the calls that are waiting too.
    ///
    /// Waiters keep their places and deadlines, permits stay valid, and what was spent stays
    /// spent. A waiter that can no longer fit gets [`Error::TooLarge`]. On an error nothing changes.
    pub async fn reload(&self, config: Config) -> Result<(), Error> {
        let registry = self.gate.registry();
        // A model that is removed stops at once if it has no calls left.
        registry.catch_up().await;
        registry.apply(Settings::take(config))?;
        let now = registry.context.clock.now();
        (registry.context.telemetry).publish(now, Subject::since(now), EventKind::ConfigReloaded);
        registry.catch_up().await;
        Ok(())
    }

    /// Refuses new calls, lets those that are waiting or in flight finish, and stops the actors.
    ///
    /// It takes at most the config's `shutdown_timeout`. Waiters that cannot start within it get
    /// [`Error::ShuttingDown`]; calls in flight are never cut, except those of jobs, which go back
    /// to their queue. Then it flushes the store and the
    /// usage log.
    pub async fn shutdown(&self) {
        let registry = self.gate.registry();
        let context = &registry.context;
        let deadline = context.clock.now() + registry.seal();
        let drains: Vec<_> = registry
            .models()
            .iter()
            .map(|it| it.drain(deadline))
            .collect();
        context.closing.send_replace(true);
        let drained = async {
            for drain in drains {
                drain.await;
            }
        };
        // Whatever is left at the deadline is refused when the actors stop.
        let _ = tokio::time::timeout_at(context.clock.instant(deadline), drained).await;
        context.runners.closed().await;
        let stop = self.gate.stop_signal();
        stop.send_replace(());
        stop.closed().await;
        registry.store.close().await;
        context.usage.flush().await;
    }
}

impl RuntimeBuilder {
    /// The calendar time at the start. From there it follows tokio's clock, paused or not, and
    /// never the system's.
    pub fn wall_time(mut self, now: Timestamp) -> Self {
        self.wall_time = Some(now);
        self
    }

    /// Makes all jitter repeatable.
    pub fn seed(mut self, seed: u64) -> Self {
        self.seed = Some(seed);
        self
    }

    /// Starts the actors, as [`Runtime::start`] does.
    pub async fn start(self) -> Result<Runtime, Error> {
        #[cfg(feature = "bpe-openai")]
        // Loading the tokenizers takes too long for an async task, or for the first call.
        let _ = tokio::task::spawn_blocking(quotalane_providers::warm_up).await;

        let config = Settings::take(self.config);
        let log = match config.usage_log.clone() {
            Some(path) => Some(Log::open(path).await?),
            None => None,
        };
        let clock = self
            .wall_time
            .map_or_else(Clock::system, |it| Clock::starting_at(it, None));
        #[cfg(test)]
        let clock = self.clock.unwrap_or(clock);
        let seed = self.seed.unwrap_or_else(|| RandomState::new().hash_one(()));
        let context = Arc::new(Context::new(&config, clock, seed, log, self.fail_point));
        let tree = Tree::new(&context);
        let store = Store::open(config.store.clone().unwrap_or_default(), &context, &tree).await?;
        context.clock.keep(store.ledger().skew());
        let registry = Registry::new(config, context, tree, store)?;
        let (stop, stopped) = watch::channel(());
        let root_task = RootTask {
            registry: Arc::clone(&registry),
            stopped,
        };
        tokio::spawn(root_task.run());

        let gate = Gate::new(registry, stop);
        let registry = gate.registry();
        registry.store.fresh(|| registry.catch_up()).await;
        Ok(Runtime { gate })
    }
}

/// Runs the supervision tree. However its task ends, no caller is left waiting.
struct RootTask {
    registry: Arc<Registry>,
    stopped: watch::Receiver<()>,
}

impl RootTask {
    async fn run(mut self) {
        tokio::select! {
            biased;
            _ = self.stopped.changed() => {}
            () = self.registry.tree.supervise() => {}
        }
    }
}

impl Drop for RootTask {
    fn drop(&mut self) {
        self.registry.close();
        self.registry.context.telemetry.bus.close();
    }
}

impl fmt::Debug for Runtime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Runtime").finish_non_exhaustive()
    }
}
