//! What the retry window hears.

use std::sync::Arc;

use quotalane_core::Moment;
use smol_str::SmolStr;

use crate::actors::{ModelActors, supervisor};
use crate::call::Tags;
use crate::telemetry::Caller;

pub(in crate::actors) enum Message {
    /// From a limiter.
    Cooldown(Cooldown),
    /// A model has started or has a new config, or with `None` has stopped.
    Model(SmolStr, Option<Member>),
}

#[derive(Clone)]
pub(in crate::actors) struct Cooldown {
    pub(in crate::actors) model: SmolStr,
    pub(in crate::actors) until: Moment,
    pub(in crate::actors) quota_metric: Option<SmolStr>,
    /// It began in this process. Each model hears of another's by itself.
    pub(in crate::actors) is_own: bool,
    /// The call that met the 429.
    pub(in crate::actors) call: Option<(Caller, Tags)>,
}

#[derive(Clone)]
pub(in crate::actors) struct Member {
    pub(in crate::actors) actors: Arc<ModelActors>,
    /// The quota that it shares with other models.
    pub(in crate::actors) quota: Option<SmolStr>,
}

impl supervisor::Message for Message {
    fn outlasts_outage(&self) -> bool {
        matches!(self, Self::Model(..))
    }
}
