//! Settings that are legal but probably not meant.

use quotalane_core::{MeterKind, Share};

use super::{Config, Mode, ModelConfig};

#[derive(Debug, thiserror::Error)]
pub(super) enum Warning<'a> {
    #[error("`mode = \"{0}\"`: no call is limited")]
    NotEnforced(&'static str),
    #[error("the config sets nothing, so every model gets the `prod` profile")]
    Empty,
    #[error("lane `{0}` has no `reserve`, so lower lanes can leave it nothing")]
    NoReserve(&'a str),
    #[error("lane `{0}` is not paced, so its bursts can make higher lanes wait a whole window")]
    NotPaced(&'a str),
    #[error("model `{0}` has no limit of any kind")]
    Unlimited(&'a str),
    #[error("model `{0}` has a `time_zone` but no calendar limit; see `daily_meter`")]
    UnusedTimeZone(&'a str),
}

pub(super) fn find(config: &Config) -> impl Iterator<Item = Warning<'_>> {
    let priorities = || config.lanes().map(|(_, lane)| lane.priority);
    let (top, bottom) = (priorities().min(), priorities().max());
    let lanes = config.lanes().filter_map(move |(name, lane)| {
        if Some(lane.priority) == top {
            (top != bottom && lane.reserve == Share::ZERO).then_some(Warning::NoReserve(name))
        } else {
            (!lane.paced).then_some(Warning::NotPaced(name))
        }
    });
    let models = config
        .entries()
        .filter_map(|(name, it)| for_model(name, it));
    let mode = match config.mode {
        Mode::Enforce => None,
        Mode::Observe => Some(Warning::NotEnforced("observe")),
        Mode::Off => Some(Warning::NotEnforced("off")),
    };
    let empty = config.sets_nothing.then_some(Warning::Empty);
    mode.or(empty).into_iter().chain(lanes).chain(models)
}

fn for_model<'a>(name: &'a str, model: &ModelConfig) -> Option<Warning<'a>> {
    let limits = &model.policy.limits;
    if limits.is_empty() && model.policy.concurrency.is_none() {
        return Some(Warning::Unlimited(name));
    }
    let has_calendar = (limits.iter()).any(|it| matches!(it.meter, MeterKind::Calendar { .. }));
    (model.names_time_zone && !has_calendar).then_some(Warning::UnusedTimeZone(name))
}
