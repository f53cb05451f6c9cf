//! Numbers as people read them.

use std::time::Duration;

use jiff::SignedDuration;

pub(crate) fn count(count: u64) -> String {
    quotalane_config::Count(count).to_string()
}

/// A limit's window, to follow "per".
pub(crate) fn window(per: Duration) -> String {
    match per.as_millis() {
        1_000 => "second".to_owned(),
        60_000 => "minute".to_owned(),
        3_600_000 => "hour".to_owned(),
        86_400_000 => "day".to_owned(),
        _ => exactly(per),
    }
}

/// As in `1h 30m`.
pub(crate) fn exactly(duration: Duration) -> String {
    let signed = SignedDuration::try_from(duration).unwrap_or(SignedDuration::MAX);
    format!("{signed:#}")
}

pub(super) fn clock(millis: u64) -> String {
    exactly(Duration::from_millis(millis))
}

/// To two or three digits.
pub(crate) fn wait(millis: u64) -> String {
    let seconds = millis as f64 / 1_000.0;
    match millis {
        0 => "0".to_owned(),
        1..1_000 => format!("{millis} ms"),
        1_000..100_000 => format!("{seconds:.1} s"),
        100_000..6_000_000 => format!("{:.1} min", seconds / 60.0),
        _ => format!("{:.1} h", seconds / 3_600.0),
    }
}

pub(crate) fn percent(fraction: Option<f64>) -> String {
    fraction.map_or("-".to_owned(), |it| format!("{:.1}%", it * 100.0))
}
