//! What keeps a run finite in time and memory, whatever its input.

use std::time::Duration;

pub(super) const DAY: Duration = Duration::from_hours(24);

/// With a replay's extra day, every wait still fits 32 bits of milliseconds.
pub(super) const LONGEST_RUN: Duration = Duration::from_hours(31 * 24);
/// Per policy. It is over a day at 1,000 calls a minute.
pub(super) const MAX_CALLS: usize = 2_000_000;
pub(super) const MAX_ATTEMPTS: usize = 4 * MAX_CALLS;
/// Each call that waits or is in flight is a task.
pub(super) const MAX_OPEN_CALLS: usize = 200_000;
pub(super) const MAX_MODELS: usize = 256;
/// In a log. A config has at most half as many.
pub(super) const MAX_LANES: usize = 32;
/// Distinct combinations of model, lane and tags in a log.
pub(super) const MAX_CALLERS: usize = 100_000;
