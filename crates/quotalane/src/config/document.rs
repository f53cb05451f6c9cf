//! The top level of the file.

use std::collections::BTreeMap;
use std::time::Duration;

use super::error::Result;
use super::lanes::Lanes;
use super::models::{self, Inherited};
use super::profile::Profile;
use super::retry::RetryKeys;
use super::table::{Field, Table};
use super::{Config, Mode, aliases, providers, usage};

const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(30);
const EVENT_BUFFER: usize = 4096;
const MAX_EVENT_BUFFER: usize = 1 << 20;

/// What an empty file means.
pub(super) fn empty() -> Config {
    let inherited = Inherited::default();
    Config {
        mode: Mode::default(),
        usage_log: None,
        shutdown_timeout: SHUTDOWN_TIMEOUT,
        event_buffer: EVENT_BUFFER,
        unlisted: Some(inherited.bare_model()),
        lane_names: inherited.lanes.names,
        models: BTreeMap::new(),
        aliases: BTreeMap::new(),
        sets_nothing: true,
    }
}

pub(super) fn read(root: &Table<'_>) -> Result<Config> {
    let mode = root.read("mode", Mode::read)?;
    let shutdown_timeout = root.read("shutdown_timeout", Field::duration)?;
    let event_buffer = root.read("event_buffer", |it| it.integer(1..=MAX_EVENT_BUFFER))?;
    let inherited = Inherited {
        profile: root.read("profile", Profile::read)?,
        safety_margin: root.read("safety_margin", Field::safety_margin)?,
        estimate_multiplier: root.read("estimate_multiplier", Field::multiplier)?,
        providers: root.read("providers", providers::read)?.unwrap_or_default(),
        lanes: root.read("lanes", Lanes::read)?.unwrap_or_default(),
        retry: root.read("retry", RetryKeys::read)?.unwrap_or_default(),
    };

    let models = root.read("models", |it| models::read(it, &inherited))?;
    let mut models = models.unwrap_or_default();
    // Once models are listed, a name that is not among them is more likely a slip than a wish.
    let covers_all = models.is_empty() || inherited.profile.is_some();
    let wildcard = models.remove(models::WILDCARD);
    let unlisted = wildcard.or_else(|| covers_all.then(|| inherited.bare_model()));
    let aliases = root.read("aliases", |it| {
        aliases::read(it, &models, unlisted.is_some())
    })?;

    Ok(Config {
        mode: mode.unwrap_or_default(),
        usage_log: root.read("usage", usage::read)?.flatten(),
        shutdown_timeout: shutdown_timeout.unwrap_or(SHUTDOWN_TIMEOUT),
        event_buffer: event_buffer.unwrap_or(EVENT_BUFFER),
        lane_names: inherited.lanes.names,
        models,
        unlisted,
        aliases: aliases.unwrap_or_default(),
        sets_nothing: root.is_empty(),
    })
}
