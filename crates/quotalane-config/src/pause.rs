//! A lane's `pause`

use std::time::Duration;

use quotalane_core::{LaneId, LanePolicy, Limit, PausePolicy};

use crate::error::{Problem, Result};
use crate::secret::Shown;
use crate::table::Field;
use crate::{lanes, schema};

const MIN_P95: Duration = Duration::from_millis(1);
const MIN_WINDOW: Duration = Duration::from_secs(1);
const MAX_SAMPLES: u64 = 1_000_000;
const TOP_LANE: LaneId = LaneId(0);

/// `lanes` is sorted, and `priority` is that of the lane which pauses.
pub(crate) fn read(
    field: &Field<'_>,
    priority: u32,
    lanes: &[LanePolicy],
) -> Result<Option<PausePolicy>> {
    let usual = PausePolicy::yielding_to(TOP_LANE);
    let policy = match field.value.as_bool() {
        Some(false) => return Ok(None),
        Some(true) => usual,
        None if field.value.is_table() => {
            let table = field.table(schema::PAUSE)?;
            let duration = |key, min, default| table.duration_or(key, min..=Limit::DAY, default);
            PausePolicy {
                lane: table.read_or("lane", |it| higher_lane(it, priority, lanes), TOP_LANE)?,
                max_429_rate: table.read_or("max_429_rate", Field::share, usual.max_429_rate)?,
                max_p95: duration("max_p95", MIN_P95, usual.max_p95)?,
                min_samples: table.integer_or("min_samples", 1..=MAX_SAMPLES, usual.min_samples)?,
                window: duration("window", MIN_WINDOW, usual.window)?,
                resume_after: duration("resume_after", Duration::ZERO, usual.resume_after)?,
            }
        }
        None => return Err(field.expected("true, false or a table of thresholds")),
    };
    if lanes.iter().all(|lane| lane.priority >= priority) {
        return Err(field.error(Problem::NoHigherLane));
    }
    Ok(Some(policy))
}

fn higher_lane(field: &Field<'_>, priority: u32, lanes: &[LanePolicy]) -> Result<LaneId> {
    let lane = lanes::find(field, lanes, "add a [lanes.NAME] table by that name")?;
    if lanes[lane.0].priority >= priority {
        return Err(field.error(Problem::NotHigher(Shown::new(field.string()?))));
    }
    Ok(lane)
}
