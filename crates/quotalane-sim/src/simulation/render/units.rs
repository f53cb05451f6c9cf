//! Numbers as people read them.

use std::fmt::{self, Display};
use std::time::Duration;

use jiff::SignedDuration;
pub(in crate::simulation) use quotalane_config::Count;

/// A limit's window, to follow "per".
pub(in crate::simulation) struct Window(pub(in crate::simulation) Duration);

/// A wait, to two or three digits.
#[derive(Clone, Copy)]
pub(in crate::simulation) struct Millis(pub(in crate::simulation) u64);

/// A fraction, or a dash.
pub(in crate::simulation) struct Percent(pub(in crate::simulation) Option<f64>);

impl Display for Window {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.as_millis() {
            1_000 => f.write_str("second"),
            60_000 => f.write_str("minute"),
            3_600_000 => f.write_str("hour"),
            86_400_000 => f.write_str("day"),
            _ => f.write_str(&exactly(self.0)),
        }
    }
}

impl Millis {
    /// Exactly, as in `1h 30m`.
    pub(super) fn as_clock(self) -> String {
        exactly(Duration::from_millis(self.0))
    }
}

pub(in crate::simulation) fn exactly(duration: Duration) -> String {
    let signed = SignedDuration::try_from(duration).unwrap_or(SignedDuration::MAX);
    format!("{signed:#}")
}

impl Display for Millis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let seconds = self.0 as f64 / 1_000.0;
        match self.0 {
            0 => f.write_str("0"),
            millis @ 1..1_000 => write!(f, "{millis} ms"),
            1_000..100_000 => write!(f, "{seconds:.1} s"),
            100_000..6_000_000 => write!(f, "{:.1} min", seconds / 60.0),
            _ => write!(f, "{:.1} h", seconds / 3_600.0),
        }
    }
}

impl Display for Percent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(fraction) => write!(f, "{:.1}%", fraction * 100.0),
            None => f.write_str("-"),
        }
    }
}
