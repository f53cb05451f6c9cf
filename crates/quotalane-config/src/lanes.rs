//! `[lanes.NAME]`

use quotalane_core::{LaneId, LanePolicy, Share};

use crate::error::{Hint, Problem, Result};
use crate::table::{Field, Table};
use crate::{jobs, pause, schedule, schema};

const MAX_LANES: usize = 16;
const MAX_QUEUE: usize = 10_000_000;

/// The lanes of a config without `[lanes]`: name, priority and reserve.
const STANDARD: [(&str, u32, Share); 3] = [
    ("interactive", 0, Share::percent(30)),
    ("near_realtime", 1, Share::ZERO),
    ("bulk", 2, Share::ZERO),
];

/// At least one lane, by ascending priority number.
pub(crate) fn read(root: &Table<'_>) -> Result<Vec<LanePolicy>> {
    let tables = root.named_tables("lanes", schema::LANE, MAX_LANES)?;
    let priorities = tables.iter().map(|(name, table)| priority(name, table));
    let priorities = priorities.collect::<Result<Vec<u32>>>()?;
    let Some(&top) = priorities.iter().min() else {
        let standard = STANDARD.map(|(name, priority, reserve)| LanePolicy {
            name: name.into(),
            priority,
            reserve,
            paced: priority > 0,
            ..LanePolicy::default()
        });
        return Ok(standard.into());
    };

    let mut reserved = Share::ZERO;
    let mut lanes = Vec::new();
    for ((name, table), priority) in tables.iter().zip(priorities) {
        let lane = lane(name, table, priority, priority == top)?;
        let problem = Problem::ReservesOverWhole("lanes above", reserved);
        let sum = reserved.checked_add(lane.reserve);
        reserved = sum.ok_or_else(|| table.error_at("reserve", problem))?;
        lanes.push((lane, table.get("pause")));
    }

    // A pause names a lane by its position, which is known only once they are sorted.
    lanes.sort_by_key(|(lane, _)| lane.priority);
    let (mut lanes, pauses): (Vec<_>, Vec<_>) = lanes.into_iter().unzip();
    for (index, field) in pauses.iter().enumerate() {
        if let Some(field) = field {
            lanes[index].pause = pause::read(field, lanes[index].priority, &lanes)?;
        }
    }
    Ok(lanes)
}

fn priority(name: &str, table: &Table<'_>) -> Result<u32> {
    let standard = STANDARD.iter().find(|(known, ..)| *known == name);
    table
        .read("priority", |it| it.integer(0..=u32::MAX))?
        .or(standard.map(|(_, priority, _)| *priority))
        .ok_or_else(|| table.missing("priority", "1"))
}

fn lane(name: &str, table: &Table<'_>, priority: u32, is_top: bool) -> Result<LanePolicy> {
    let standard = LanePolicy::default();
    let lane = LanePolicy {
        name: name.into(),
        priority,
        reserve: table.read("reserve", Field::share)?.unwrap_or_default(),
        headroom: table.read("headroom", Field::share)?,
        cap: table.read("cap", Field::positive_share)?,
        paced: table.read("paced", Field::boolean)?.unwrap_or(!is_top),
        max_wait: table.read("max_wait", Field::duration)?,
        max_queue: table.integer_or("max_queue", 1..=MAX_QUEUE, standard.max_queue)?,
        schedule: table.read("schedule", |it| schedule::read(it, is_top))?,
        spill: table.read("spill", jobs::spill)?,
        ..standard
    };
    if lane.headroom > Some(lane.reserve) {
        return Err(table.error_at("headroom", Problem::HeadroomOverReserve(lane.reserve)));
    }
    if let Some(cap) = lane.cap.filter(|cap| *cap < lane.reserve) {
        return Err(table.error_at("cap", Problem::below(cap, "`reserve`", lane.reserve)));
    }
    if lane.paced && is_top {
        return Err(table.error_at("paced", Problem::PacedTop));
    }
    Ok(lane)
}

/// The one of `lanes` that `field` names. `advice` is for a name that is like none.
pub(crate) fn find(
    field: &Field<'_>,
    lanes: &[LanePolicy],
    advice: &'static str,
) -> Result<LaneId> {
    let (name, known) = (field.string()?, lanes.iter().map(|it| it.name.as_str()));
    let found = known.clone().position(|it| it == name).map(LaneId);
    found.ok_or_else(|| field.unknown("lane", name, known, Hint::Advice(advice)))
}

/// The name in `field`, which must be among `lanes`.
pub(crate) fn named<'a>(field: &Field<'a>, lanes: &[LanePolicy]) -> Result<&'a str> {
    find(field, lanes, "name one that `quotalane check` lists").and(field.string())
}
