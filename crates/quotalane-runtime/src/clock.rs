//! Ties tokio's clock to the calendar.

use std::time::Duration;

use jiff::Timestamp;
use quotalane_core::Moment;
use tokio::time::Instant;

/// Stands in for moments that an `Instant` cannot hold on every platform.
const FAR_FUTURE: Duration = Duration::from_hours(24 * 365 * 30);

/// All time is tokio's, so pausing that clock pauses the calendar too.
#[derive(Clone, Debug)]
pub(crate) struct Clock {
    started: Instant,
    anchor: Moment,
}

impl Clock {
    pub(crate) fn starting_at(wall_time: Timestamp) -> Self {
        Self {
            started: Instant::now(),
            anchor: wall_time.into(),
        }
    }

    pub(crate) fn now(&self) -> Moment {
        self.anchor + self.started.elapsed()
    }

    pub(crate) fn wall(&self, moment: Moment) -> Moment {
        moment
    }

    pub(crate) fn timestamp(&self, moment: Moment) -> Timestamp {
        self.wall(moment).into()
    }

    pub(crate) fn instant(&self, moment: Moment) -> Instant {
        self.started + moment.since(self.anchor).min(FAR_FUTURE)
    }

    pub(crate) async fn sleep_until(&self, moment: Moment) {
        tokio::time::sleep_until(self.instant(moment)).await;
    }
}
