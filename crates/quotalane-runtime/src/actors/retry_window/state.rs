//! What the retry window owns. Each change is one write, so there is nothing to rebuild.

use std::collections::BTreeMap;
use std::sync::Arc;

use quotalane_core::Moment;
use smol_str::SmolStr;

use super::{Cooldown, Member};
use crate::actors::ModelActors;
use crate::context::Context;

pub(in crate::actors) struct RetryWindowState {
    pub(super) context: Arc<Context>,
    pub(super) models: BTreeMap<SmolStr, Member>,
    pub(super) cooling: BTreeMap<SmolStr, Cooling>,
}

pub(super) struct Cooling {
    pub(super) model: Arc<ModelActors>,
    pub(super) began: Moment,
    pub(super) latest: Cooldown,
}

impl RetryWindowState {
    pub(in crate::actors) fn new(context: &Arc<Context>) -> Self {
        Self {
            context: Arc::clone(context),
            models: BTreeMap::new(),
            cooling: BTreeMap::new(),
        }
    }
}
