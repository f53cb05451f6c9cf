//! Prints the lanes, and when each pauses, may run or spills.

use std::fmt::{self, Formatter};

use jiff::civil;
use quotalane_core::{PausePolicy, Schedule, Spill, Window};

use super::layout::{Count, NONE, Time, or, write_fact, write_table, zone_name};
use crate::Settings;
use crate::schedule::DAYS;

pub(super) fn write_lanes(f: &mut Formatter<'_>, config: &Settings) -> fmt::Result {
    let rows = config.lanes().map(|lane| {
        [
            ("lane", lane.name.to_string()),
            ("priority", lane.priority.to_string()),
            ("reserve", lane.reserve.to_string()),
            ("cap", or(lane.cap, NONE)),
            ("paced", (if lane.paced { "yes" } else { "no" }).to_owned()),
            ("max wait", or(lane.max_wait.map(Time), NONE)),
            ("max queue", Count(lane.max_queue).to_string()),
        ]
    });
    writeln!(f, "Lanes")?;
    write_table(f, 2, rows)?;

    for lane in config.lanes() {
        if lane.pause.is_some() || lane.schedule.is_some() || lane.spill.is_some() {
            writeln!(f, "\nLane {}", lane.name)?;
        }
        if let Some(pause) = &lane.pause {
            write_pause(f, pause, config)?;
        }
        if let Some(schedule) = &lane.schedule {
            write_schedule(f, "runs", schedule)?;
        }
        if let Some(spill) = lane.spill {
            write_spill(f, spill)?;
        }
    }
    Ok(())
}

fn write_pause(f: &mut Formatter<'_>, pause: &PausePolicy, config: &Settings) -> fmt::Result {
    let lane = or(config.lane_names.get(pause.lane.0), NONE);
    let (rate, window) = (pause.max_429_rate, Time(pause.window));
    let (p95, samples) = (Time(pause.max_p95), Count(pause.min_samples));
    let refused = format!("while {lane} has had over {rate} 429s in the last {window},");
    let slow = format!("or a p95 over {p95} in at least {samples} calls");
    let calm = Time(pause.resume_after);
    let healthy = format!("once {lane} has been healthy for {calm}");
    write_fact(f, "pauses", refused)?;
    write_fact(f, "", slow)?;
    write_fact(f, "resumes", healthy)
}

fn write_spill(f: &mut Formatter<'_>, spill: Spill) -> fmt::Result {
    let backlog = (spill.backlog).map(|jobs| format!("a backlog of {}", Count(jobs)));
    let wait = (spill.expected_wait).map(|wait| format!("a wait of {}", Time(wait)));
    let beyond: Vec<_> = backlog.into_iter().chain(wait).collect();
    let beyond = beyond.join(" or ");
    let (batches, size) = (spill.max_batches, Count(spill.batch_size));
    let rule = format!("jobs beyond {beyond}, in up to {batches} batches of {size}");
    write_fact(f, "spills", rule)
}

pub(super) fn write_schedule(
    f: &mut Formatter<'_>,
    label: &str,
    schedule: &Schedule,
) -> fmt::Result {
    let zone = zone_name(&schedule.zone);
    for window in &schedule.windows {
        let (hours, days) = (hours(window), days(window));
        write_fact(f, label, format_args!("{hours} in {zone}, {days}"))?;
    }
    if let Some(share) = schedule.unless_top_lane_under {
        let exception = format!("whenever the top lane uses under {share}");
        write_fact(f, "runs", exception)?;
    }
    Ok(())
}

fn hours(window: &Window) -> String {
    let clock = |time: civil::Time| time.strftime(if time.second() == 0 { "%R" } else { "%T" });
    let (from, to) = (clock(window.from), clock(window.to));
    if window.to == civil::Time::midnight() {
        format!("{from} to 24:00")
    } else if window.to < window.from {
        format!("{from} to {to} the next day")
    } else {
        format!("{from} to {to}")
    }
}

fn days(window: &Window) -> String {
    if window.days == [true; 7] {
        return "every day".to_owned();
    }
    let days = DAYS.iter().zip(window.days).filter(|(_, is_on)| *is_on);
    let days: Vec<_> = days.map(|(name, _)| &name[..3]).collect();
    days.join(" ")
}
