//! One running model as its callers see it.

mod asking;
mod queries;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use quotalane_core::report::ModelUsage;
use quotalane_core::{Breaker, Retries, RetryPolicy};
use smol_str::SmolStr;
use tokio::sync::Notify;

use crate::actors::ModelActors;
use crate::context::Context;

/// One running model. Its actors are not stopped while a call holds it.
#[expect(missing_debug_implementations, reason = "it has no name outside")]
pub struct Model {
    pub(crate) name: SmolStr,
    pub(crate) context: Arc<Context>,
    pub(crate) actors: Arc<ModelActors>,
    pub(crate) retries: Mutex<Retries>,
    pub(crate) breaker: Mutex<Breaker>,
    /// Its part of the recent usage, from its first attempt on.
    pub(crate) usage: OnceLock<ModelUsage>,
    /// Tells a call that waits for another model that this one may have room.
    pub(crate) vacancy: Notify,
}

impl Model {
    pub(crate) fn new(
        context: &Arc<Context>,
        actors: Arc<ModelActors>,
        retry: RetryPolicy,
    ) -> Self {
        let (name, mut seed) = (actors.labels.name.clone(), DefaultHasher::new());
        (context.seed, &name).hash(&mut seed);
        Self {
            name,
            context: Arc::clone(context),
            actors,
            retries: Mutex::new(Retries::new(retry, !seed.finish())),
            breaker: Mutex::default(),
            usage: OnceLock::new(),
            vacancy: Notify::new(),
        }
    }
}
