//! Finds the models that a name stands for.

mod directory;
mod target;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use quotalane_core::ledger::SharedLedger;
use quotalane_core::{Scheduler, Tenants};

use crate::actors::Tree;
use crate::call::check_name;
use crate::context::Context;
use crate::store::Store;
use crate::{Config, Error};
use directory::Directory;
pub(crate) use target::{Choices, Listing, Target};

pub(crate) struct Registry {
    pub(crate) context: Arc<Context>,
    pub(crate) store: Store,
    pub(crate) tree: Tree,
    #[cfg(feature = "http")]
    pub(crate) replays: Arc<crate::http::Replays>,
    directory: RwLock<Directory>,
}

impl Registry {
    pub(crate) fn new(
        config: Config,
        context: Arc<Context>,
        store: Store,
    ) -> Result<Arc<Self>, Error> {
        let registry = Arc::new(Self {
            tree: Tree::new(&context),
            #[cfg(feature = "http")]
            replays: Arc::new(crate::http::Replays::new(&store)),
            directory: RwLock::new(Directory::empty(
                Arc::clone(&context),
                &config,
                store.ledger(),
            )),
            store,
            context,
        });
        (registry.context.registry).get_or_init(|| Arc::downgrade(&registry));
        registry.apply(config)?;
        Ok(registry)
    }

    pub(crate) fn apply(&self, config: Config) -> Result<(), Error> {
        #[cfg(feature = "http")]
        let (idempotency, cache) = (config.idempotency, config.cache);
        self.directory.write().apply(&self.tree, config)?;
        #[cfg(feature = "http")]
        self.replays.configure(idempotency, cache);
        Ok(())
    }

    /// The first model that `name` stands for, and all of them if there are several.
    pub(crate) fn resolve(&self, name: &str) -> Result<(Arc<Target>, Option<Choices>), Error> {
        let directory = self.directory.read();
        let Some(route) = directory.routes.get(name).cloned() else {
            if let Some(model) = directory.models.get(name) {
                return Ok((Arc::clone(model), None));
            }
            drop(directory);
            return Ok((self.model(name)?, None));
        };
        drop(directory);
        let targets = (route.pool.iter().chain(&route.fallback)).map(|name| self.model(name));
        let targets = targets.collect::<Result<Vec<_>, _>>()?;
        let first =
            (targets.first().cloned()).ok_or_else(|| self.directory.read().unknown(name))?;
        let pool = route.pool.len();
        Ok((
            first,
            (targets.len() > 1).then_some(Choices { targets, pool }),
        ))
    }

    /// All running models, by name.
    pub(crate) fn models(&self) -> Vec<Arc<Target>> {
        let directory = self.directory.read();
        let models = directory.models.values().chain(directory.retired.values());
        let mut models: Vec<_> = models.cloned().collect();
        models.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        models
    }

    /// Waits until every limiter is up, and has read all that was sent to it before.
    pub(crate) async fn catch_up(&self) {
        for model in self.models() {
            // One that is past its restart limit has nothing to add.
            let _ = model.inspect().await;
        }
    }

    #[cfg(feature = "http")]
    pub(crate) fn mode(&self) -> crate::Mode {
        self.directory.read().mode
    }

    #[cfg(feature = "jobs")]
    pub(crate) fn job_terms(&self) -> crate::jobs::Terms {
        let directory = self.directory.read();
        crate::jobs::Terms {
            settings: Arc::clone(&directory.jobs),
            lanes: Arc::clone(&directory.lanes),
            shutdown_timeout: directory.shutdown_timeout,
        }
    }

    pub(crate) fn tenants(&self) -> (Arc<Tenants>, SharedLedger) {
        let directory = self.directory.read();
        (Arc::clone(&directory.tenants), directory.ledger.clone())
    }

    /// Starts no more models, and says how long those that there are may take to drain.
    pub(crate) fn seal(&self) -> Duration {
        let mut directory = self.directory.write();
        directory.closed = true;
        directory.shutdown_timeout
    }

    /// Refuses every waiter, and stops the actors.
    pub(crate) fn close(&self) {
        self.seal();
        for model in self.models() {
            model.with_scheduler(Scheduler::close);
        }
        self.context.closing.send_replace(true);
        self.tree.close();
        self.store.stop();
    }

    fn model(&self, name: &str) -> Result<Arc<Target>, Error> {
        let directory = self.directory.read();
        if let Some(model) = directory.models.get(name) {
            return Ok(Arc::clone(model));
        }
        check_name("a model", name)?;
        if !directory.covers_unlisted() {
            return Err(directory.unknown(name));
        }
        drop(directory);
        self.directory.write().start_unlisted(&self.tree, name)
    }
}
