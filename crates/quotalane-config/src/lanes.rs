//! `[lanes.NAME]`

use quotalane_core::{LanePolicy, Share};
use smol_str::SmolStr;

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
pub(crate) struct Lanes {
    pub(crate) names: Vec<SmolStr>,
    pub(crate) policies: Vec<LanePolicy>,
}

impl Default for Lanes {
    fn default() -> Self {
        let standard = STANDARD.map(|(name, priority, reserve)| LanePolicy {
            name: name.into(),
            priority,
            reserve,
            paced: priority > 0,
            ..LanePolicy::default()
        });
        Self::sorted(standard.into())
    }
}

impl Lanes {
    pub(crate) fn read(field: &Field<'_>) -> Result<Self> {
        let tables = field.named_tables(&schema::LANE, MAX_LANES)?;
        let priorities = tables.iter().map(|(name, table)| priority(name, table));
        let priorities = priorities.collect::<Result<Vec<u32>>>()?;
        let Some(&top) = priorities.iter().min() else {
            return Ok(Self::default());
        };

        let mut reserved = Share::ZERO;
        let mut lanes = Vec::new();
        for ((name, table), priority) in tables.iter().zip(priorities) {
            let lane = lane(name, table, priority, priority == top)?;
            reserved = reserved.checked_add(lane.reserve).ok_or_else(|| {
                table.error_at(
                    "reserve",
                    Problem::ReservesOverWhole("lanes above", reserved),
                )
            })?;
            lanes.push(lane);
        }

        // A pause names a lane by its position, which is known only once they are sorted.
        let mut lanes = Self::sorted(lanes);
        let sorted = lanes.policies.clone();
        for lane in &mut lanes.policies {
            let table = tables.iter().find(|(name, _)| *name == lane.name);
            if let Some(field) = table.and_then(|(_, table)| table.get("pause")) {
                lane.pause = pause::read(&field, lane.priority, &sorted)?;
            }
        }
        Ok(lanes)
    }

    fn sorted(mut policies: Vec<LanePolicy>) -> Self {
        policies.sort_by_key(|lane| lane.priority);
        let names = policies.iter().map(|lane| lane.name.clone()).collect();
        Self { names, policies }
    }
}

fn priority(name: &str, table: &Table<'_>) -> Result<u32> {
    let standard = STANDARD.iter().find(|(known, ..)| *known == name);
    table
        .read("priority", |it| it.integer(0..=u32::MAX))?
        .or(standard.map(|(_, priority, _)| *priority))
        .ok_or_else(|| table.missing("priority", "1"))
}

fn lane(name: &str, table: &Table<'_>, priority: u32, is_top: bool) -> Result<LanePolicy> {
    let max_queue = table.read("max_queue", |it| it.integer(1..=MAX_QUEUE))?;
    let lane = LanePolicy {
        name: name.into(),
        priority,
        reserve: table.read("reserve", Field::share)?.unwrap_or_default(),
        headroom: table.read("headroom", Field::share)?,
        cap: table.read("cap", Field::positive_share)?,
        paced: table.read("paced", Field::boolean)?.unwrap_or(!is_top),
        max_wait: table.read("max_wait", Field::duration)?,
        max_queue: max_queue.unwrap_or(LanePolicy::default().max_queue),
        schedule: table.read("schedule", |it| schedule::read(it, is_top))?,
        spill: table.read("spill", jobs::spill)?,
        ..LanePolicy::default()
    };
    if lane
        .headroom
        .is_some_and(|headroom| headroom > lane.reserve)
    {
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

/// The name in `field`, which must be among `lanes`.
pub(crate) fn named<'a>(field: &Field<'a>, lanes: &[SmolStr]) -> Result<&'a str> {
    let name = field.string()?;
    if lanes.iter().any(|lane| lane == name) {
        return Ok(name);
    }
    let advice = Hint::Advice("name one that `quotalane check` lists");
    let known = lanes.iter().map(SmolStr::as_str);
    Err(field.unknown("lane", name, Hint::closest_or(name, known, advice)))
}
