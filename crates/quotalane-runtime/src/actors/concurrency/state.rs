//! What adaptive concurrency owns.

use std::sync::Arc;

use quotalane_core::Aimd;

use crate::actors::ModelActors;
use crate::context::Context;

pub(in crate::actors) struct ConcurrencyState {
    /// `None` if calls in flight have no limit.
    pub(in crate::actors) aimd: Option<Aimd>,
    pub(in crate::actors) context: Arc<Context>,
    pub(in crate::actors) actors: Arc<ModelActors>,
}
