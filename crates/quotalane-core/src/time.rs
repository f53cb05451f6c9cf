//! The core's only notion of time.

use std::ops::{Add, AddAssign};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use jiff::Timestamp;

/// A point in time, in nanoseconds since the Unix epoch. Arithmetic saturates.
///
/// It never goes back, and serves both for intervals and, less the [`Skew`], for calendars.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Moment(u64);

impl Moment {
    /// Later than any real moment.
    pub const NEVER: Self = Self(u64::MAX);

    /// So many nanoseconds after the Unix epoch.
    pub const fn from_nanos(nanos: u64) -> Self {
        Self(nanos)
    }

    /// Nanoseconds since the Unix epoch.
    pub fn as_nanos(self) -> u64 {
        self.0
    }

    /// The time since `earlier`, or zero if that is later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }

    pub(crate) fn nanos_since(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }

    pub(crate) fn plus_nanos(self, nanos: u64) -> Self {
        Self(self.0.saturating_add(nanos))
    }

    /// The first multiple of `step` nanoseconds that is not before this moment.
    pub(crate) fn round_up(self, step: u64) -> Self {
        Self(self.0.div_ceil(step).saturating_mul(step))
    }
}

/// How far moments are ahead of the wall clock, since that was set back. The driver keeps it.
#[derive(Clone, Debug, Default)]
pub struct Skew(Arc<AtomicU64>);

impl Skew {
    /// From now on, for all clones.
    pub fn set(&self, skew: Duration) {
        self.0.store(nanos(skew), Ordering::Relaxed);
    }

    /// What the wall clock shows at `moment`.
    pub fn to_wall(&self, moment: Moment) -> Moment {
        if moment == Moment::NEVER {
            return moment;
        }
        Moment(moment.0.saturating_sub(self.0.load(Ordering::Relaxed)))
    }

    /// When the wall clock shows `wall`.
    pub(crate) fn to_moment(&self, wall: Moment) -> Moment {
        wall.plus_nanos(self.0.load(Ordering::Relaxed))
    }
}

pub(crate) fn nanos(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)
}

impl Add<Duration> for Moment {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(nanos(duration)))
    }
}

impl AddAssign<Duration> for Moment {
    fn add_assign(&mut self, duration: Duration) {
        *self = *self + duration;
    }
}

impl From<Timestamp> for Moment {
    fn from(timestamp: Timestamp) -> Self {
        Self(u64::try_from(timestamp.as_nanosecond().max(0)).unwrap_or(u64::MAX))
    }
}

impl From<Moment> for Timestamp {
    fn from(moment: Moment) -> Self {
        Self::from_nanosecond(i128::from(moment.0)).unwrap_or(Self::MAX)
    }
}
