//! Works out a quota's window where the provider does not state it.

use std::time::Duration;

use jiff::Timestamp;

pub(crate) const MINUTE: Duration = Duration::from_mins(1);
pub(crate) const DAY: Duration = Duration::from_hours(24);

/// The window of a quota that will be full again after `reset`, if it is a minute or a day.
pub(super) fn infer(limit: u64, remaining: u64, reset: Duration) -> Option<Duration> {
    let used = limit.checked_sub(remaining).filter(|used| *used > 0)?;
    // A bucket refills evenly, so `reset` is to the window as `used` is to the limit. What remains
    // is rounded down, so up to one less may be used.
    let window_if = |used: u64| reset.as_secs_f64() * limit as f64 / used.max(1) as f64;
    let windows = window_if(used) * 0.9..=window_if(used - 1) * 1.1;
    let refills_in = |window: Duration| windows.contains(&window.as_secs_f64());

    // A sliding window is full again one window after its last call, however little is used.
    let slides_by_minute = (55..=60).contains(&reset.as_secs());
    let outlasts_an_hour = (Duration::from_mins(61)..=DAY).contains(&reset);
    match (
        refills_in(MINUTE) || slides_by_minute,
        refills_in(DAY) || outlasts_an_hour,
    ) {
        (true, false) => Some(MINUTE),
        (false, true) => Some(DAY),
        _ => None,
    }
}

/// The window that ends at `end`, of a host whose days end at midnight UTC.
pub(super) fn ending_at(end: Timestamp, now: Timestamp) -> Option<Duration> {
    let left = Duration::try_from(now.duration_until(end)).ok()?;
    let is_midnight = end.as_second() % DAY.as_secs().cast_signed() == 0;
    match (left <= MINUTE, is_midnight) {
        (true, false) => Some(MINUTE),
        (false, true) if left <= DAY => Some(DAY),
        _ => None,
    }
}
