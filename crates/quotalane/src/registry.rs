//! Finds a call's model, and starts models that the config covers without listing.

use std::collections::{HashMap, HashSet};
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use quotalane_core::{Moment, Scheduler};
use smol_str::SmolStr;

use crate::actors::Tree;
use crate::config::{ModelConfig, closest};
use crate::context::Context;
use crate::model::Model;
use crate::{Config, Error};

/// Model names come from outside, so what they can make us hold is bounded.
const MAX_UNLISTED: usize = 1_024;
const MAX_UNLISTED_LABELS: usize = 128;
/// Looking for idle models holds up all calls to unlisted ones, so it is not done for each.
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
const MAX_NAME_BYTES: usize = 256;

/// A model in a caller's hands. While one exists, the model is not evicted.
#[derive(Clone)]
pub(crate) struct ModelLease(Arc<Leased>);

struct Leased(Arc<Model>);

impl Deref for ModelLease {
    type Target = Model;

    fn deref(&self) -> &Model {
        &self.0.0
    }
}

pub(crate) struct Registry {
    pub(crate) context: Arc<Context>,
    pub(crate) tree: Tree,
    listed: HashMap<SmolStr, ModelLease>,
    aliases: HashMap<SmolStr, SmolStr>,
    template: Option<ModelConfig>,
    unlisted: RwLock<Unlisted>,
}

#[derive(Default)]
struct Unlisted {
    models: HashMap<SmolStr, ModelLease>,
    /// A recorder never forgets a label, so these stay taken after an eviction.
    labels: HashSet<SmolStr>,
    next_sweep: Moment,
    closed: bool,
}

impl Registry {
    pub(crate) fn new(config: Config, context: Arc<Context>) -> Self {
        // Unless the limits are enforced no call is refused, not even for its model's name.
        let any_model = || {
            Config::default()
                .unlisted
                .filter(|_| !config.mode.is_limiting())
        };
        let mut registry = Self {
            tree: Tree::new(&context),
            listed: HashMap::new(),
            aliases: config.aliases.into_iter().collect(),
            template: config.unlisted.or_else(any_model).map(|mut template| {
                let lanes = config.models.values().next().map(|it| &it.policy.lanes);
                template.policy.lanes = lanes.unwrap_or(&template.policy.lanes).clone();
                template
            }),
            unlisted: RwLock::default(),
            context,
        };
        for (name, config) in config.models {
            let model = registry.start(name.clone(), config, Some(name.clone()));
            registry.listed.insert(name, model);
        }
        registry
    }

    pub(crate) fn resolve(&self, name: &str) -> Result<ModelLease, Error> {
        if let Some(model) = self.listed.get(name) {
            return Ok(model.clone());
        }
        if let Some(target) = self.aliases.get(name) {
            return self.resolve(target);
        }
        if name.is_empty() || name.len() > MAX_NAME_BYTES {
            let problem = format!("a model's name must have 1 to {MAX_NAME_BYTES} bytes");
            return Err(Error::InvalidCall { problem });
        }
        let known = self.unlisted.read().models.get(name).cloned();
        known.map_or_else(|| self.start_unlisted(name), Ok)
    }

    pub(crate) fn models(&self) -> Vec<ModelLease> {
        let unlisted = self.unlisted.read();
        (self
            .listed
            .values()
            .chain(unlisted.models.values())
            .cloned())
        .collect()
    }

    /// Starts no more models, and returns those that there are.
    pub(crate) fn seal(&self) -> Vec<ModelLease> {
        self.unlisted.write().closed = true;
        self.models()
    }

    /// Refuses every waiter, and stops the actors.
    pub(crate) fn close(&self) {
        for model in self.seal() {
            model.with_scheduler(Scheduler::close);
        }
        self.context.closing.send_replace(true);
        self.tree.close();
    }

    fn start_unlisted(&self, name: &str) -> Result<ModelLease, Error> {
        let Some(template) = &self.template else {
            let known = self.listed.keys().chain(self.aliases.keys());
            return Err(Error::UnknownModel {
                model: name.to_owned(),
                suggestion: closest(name, known.map(SmolStr::as_str)).map(str::to_owned),
            });
        };
        let mut unlisted = self.unlisted.write();
        if let Some(model) = unlisted.models.get(name) {
            return Ok(model.clone());
        }
        if unlisted.closed {
            return Err(Error::ShuttingDown);
        }
        let now = self.context.clock.now();
        if unlisted.models.len() >= MAX_UNLISTED && now >= unlisted.next_sweep {
            unlisted.next_sweep = now + SWEEP_INTERVAL;
            unlisted.models.retain(|_, model| !self.evict(model));
        }
        if unlisted.models.len() >= MAX_UNLISTED {
            return Err(Error::TooManyModels {
                model: name.to_owned(),
                limit: MAX_UNLISTED,
                retry_at: self.context.clock.instant(unlisted.next_sweep),
            });
        }
        let name = SmolStr::new(name);
        if unlisted.labels.len() < MAX_UNLISTED_LABELS {
            unlisted.labels.insert(name.clone());
        }
        let label = unlisted.labels.get(&name).cloned();
        let model = self.start(name.clone(), template.clone(), label);
        unlisted.models.insert(name, model.clone());
        Ok(model)
    }

    fn start(&self, name: SmolStr, config: ModelConfig, label: Option<SmolStr>) -> ModelLease {
        let model = Arc::new(Model::new(&self.context, name, config, label));
        self.tree.add(&model);
        ModelLease(Arc::new(Leased(model)))
    }

    /// Stops a model that nobody uses. What it has spent stays in the ledger.
    fn evict(&self, lease: &ModelLease) -> bool {
        let unused = Arc::strong_count(&lease.0) == 1;

        let evictable =
            unused && lease.with_scheduler(|scheduler, now| scheduler.is_replaceable(now));
        if evictable {
            self.tree.remove(&lease.0.0);
        }
        evictable
    }
}
