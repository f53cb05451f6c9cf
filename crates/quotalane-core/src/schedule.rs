//! The hours in which a lane may run.

use jiff::Timestamp;
use jiff::civil::{Date, DateTime, Time};
use jiff::tz::TimeZone;

use crate::{Moment, Share};

/// When a lane may run.
#[derive(Clone, Debug, PartialEq)]
pub struct Schedule {
    /// Whose clock the windows follow.
    pub zone: TimeZone,
    /// At least one.
    pub windows: Vec<Window>,
    /// The lane also runs outside its windows while the top lane uses less than this.
    pub unless_top_lane_under: Option<Share>,
}

/// Some hours on some days.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    /// The days on which it begins, Monday first.
    pub days: [bool; 7],
    /// When it opens.
    pub from: Time,
    /// When it closes: on the next day, unless this is after `from`.
    pub to: Time,
}

impl Schedule {
    /// The span of the window that is open at `now`, or else of the next to open.
    pub fn window_at(&self, now: Moment) -> (Moment, Moment) {
        let today = self.zone.to_datetime(now.into()).date();
        // A week and a day ahead, since daylight saving can swallow a whole window.
        let days = std::iter::successors(today.yesterday().ok(), |day| day.tomorrow().ok());
        let spans = (days.take(16))
            .flat_map(|day| (self.windows.iter()).filter_map(move |window| self.span(window, day)));
        let current = spans.filter(|(opens, closes)| now < *closes && opens < closes);
        current.min().unwrap_or((Moment::NEVER, Moment::NEVER))
    }

    fn span(&self, window: &Window, day: Date) -> Option<(Moment, Moment)> {
        let weekday = usize::from(day.weekday().to_monday_zero_offset().unsigned_abs());
        let last_day = if window.to > window.from {
            day
        } else {
            day.tomorrow().ok()?
        };
        window.days[weekday].then_some((
            self.first_reaching(day.to_datetime(window.from))?.into(),
            self.first_reaching(last_day.to_datetime(window.to))?.into(),
        ))
    }

    /// The first instant at which the clock shows `time`, or jumps past it.
    fn first_reaching(&self, time: DateTime) -> Option<Timestamp> {
        let earlier = self.zone.to_ambiguous_timestamp(time).earlier().ok()?;
        if self.zone.to_datetime(earlier) == time {
            return Some(earlier);
        }
        Some(self.zone.following(earlier).next()?.timestamp())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const EVERY_DAY: [bool; 7] = [true; 7];
    const FRIDAY: [bool; 7] = [false, false, false, false, true, false, false];

    /// The window in Berlin around `now`, all in UTC.
    fn window(days: [bool; 7], hours: [&str; 2], now: &str) -> [String; 2] {
        let [from, to] = hours.map(|time| time.parse().unwrap());
        let schedule = Schedule {
            zone: TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap(),
            windows: vec![Window { days, from, to }],
            unless_top_lane_under: None,
        };
        let span = schedule.window_at(now.parse::<Timestamp>().unwrap().into());
        [span.0, span.1].map(|at| Timestamp::from(at).to_string())
    }

    #[test]
    fn a_window_follows_the_local_clock_through_daylight_saving() {
        let night = |now| window(EVERY_DAY, ["00:00", "05:00"], now);

        let short = ["2026-03-28T23:00:00Z", "2026-03-29T03:00:00Z"];
        assert_eq!(night("2026-03-28T12:00:00Z"), short);
        let long = ["2026-10-24T22:00:00Z", "2026-10-25T04:00:00Z"];
        assert_eq!(night("2026-10-25T03:59:59Z"), long);
    }

    #[test]
    fn a_time_that_the_clock_skips_is_reached_at_the_jump() {
        let around = |hours| window(EVERY_DAY, hours, "2026-03-29T00:30:00Z");

        assert_eq!(around(["01:00", "02:30"])[1], "2026-03-29T01:00:00Z");
        assert_eq!(around(["02:00", "02:30"])[0], "2026-03-30T00:00:00Z");
    }

    #[test]
    fn a_window_over_midnight_belongs_to_the_day_on_which_it_opens() {
        let friday_night = |now| window(FRIDAY, ["22:00", "06:00"], now)[0].clone();

        assert_eq!(friday_night("2026-01-10T04:59:00Z"), "2026-01-09T21:00:00Z");
        assert_eq!(friday_night("2026-01-10T05:00:00Z"), "2026-01-16T21:00:00Z");
    }
}
