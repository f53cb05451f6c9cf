//! Meters and cooldowns as rows.

use std::time::Duration;

use jiff::tz::TimeZone;
use quotalane_core::ledger::{KeptCooldown, Saved, SavedMeter};
use quotalane_core::{Limit, MeterSpec, Moment, Period};
use rusqlite::types::{FromSqlError, Type};
use rusqlite::{Connection, Error, Result, Row, params};

pub(super) fn read(connection: &Connection, now: Moment) -> Result<Saved> {
    let mut meters = connection.prepare(
        "SELECT name, kind, capacity, window, refill, expires, spent FROM meters WHERE expires > ?",
    )?;
    let mut cooldowns =
        connection.prepare("SELECT name, until, quota_metric FROM cooldowns WHERE until <= ?")?;
    let cooldowns = cooldowns.query_map([time(now + KeptCooldown::LONGEST)], |row| {
        Ok(KeptCooldown {
            name: row.get::<_, String>(0)?.into(),
            until: Moment::from_nanos(unsigned(row, 1)?),
            quota_metric: row.get::<_, Option<String>>(2)?.map(Into::into),
        })
    })?;
    Ok(Saved {
        meters: (meters.query_map([time(now)], meter)?).collect::<Result<_>>()?,
        cooldowns: cooldowns.collect::<Result<_>>()?,
    })
}

pub(super) fn write_meter(connection: &Connection, meter: &SavedMeter) -> Result<()> {
    let (kind, refill) = match meter.spec {
        MeterSpec::Sliding { .. } => ("sliding", 0),
        MeterSpec::Bucket {
            refill,
            lenient: false,
            ..
        } => ("bucket", refill),
        MeterSpec::Bucket { refill, .. } => ("lenient_bucket", refill),
        MeterSpec::Calendar { period, .. } => (period.as_str(), 0),
        MeterSpec::InFlight { .. } => ("", 0),
    };
    if meter.entries.is_empty() {
        let mut delete = connection.prepare_cached("DELETE FROM meters WHERE name = ?")?;
        return delete.execute([&*meter.key]).map(drop);
    }
    let mut upsert = connection.prepare_cached(
        "INSERT INTO meters VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7) ON CONFLICT DO UPDATE
         SET kind = ?2, capacity = ?3, window = ?4, refill = ?5, expires = ?6, spent = ?7",
    )?;
    let row = params![
        &*meter.key,
        kind,
        meter.spec.capacity().cast_signed(),
        i64::try_from(meter.spec.window().as_nanos()).unwrap_or(i64::MAX),
        refill.cast_signed(),
        time(meter.expires),
        pack(&meter.entries),
    ];
    upsert.execute(row).map(drop)
}

pub(super) fn write_cooldown(connection: &Connection, cooldown: &KeptCooldown) -> Result<()> {
    let mut upsert = connection.prepare_cached(
        "INSERT INTO cooldowns VALUES (?1, ?2, ?3)
         ON CONFLICT DO UPDATE SET until = ?2, quota_metric = ?3 WHERE until < ?2",
    )?;
    let metric = cooldown.quota_metric.as_deref();
    (upsert.execute(params![&*cooldown.name, time(cooldown.until), metric])).map(drop)
}

pub(super) fn forget_expired(connection: &Connection, now: Moment) -> Result<()> {
    connection.execute("DELETE FROM meters WHERE expires <= ?", [time(now)])?;
    let kept = [now, now + KeptCooldown::LONGEST].map(time);
    (connection.execute("DELETE FROM cooldowns WHERE until <= ? OR until > ?", kept)).map(drop)
}

pub(super) fn is_running(connection: &Connection) -> Result<bool> {
    connection.query_row("SELECT is_running FROM process", [], |row| row.get(0))
}

pub(super) fn set_running(connection: &Connection, is_running: bool) -> Result<()> {
    (connection.execute("UPDATE process SET is_running = ?", [is_running])).map(drop)
}

fn meter(row: &Row<'_>) -> Result<SavedMeter> {
    let malformed = |column| {
        Error::FromSqlConversionFailure(column, Type::Blob, FromSqlError::InvalidType.into())
    };
    let (capacity, window) = (unsigned(row, 2)?, Duration::from_nanos(unsigned(row, 3)?));
    let refill = unsigned(row, 4)?;
    let is_sane = window <= 2 * Limit::MAX_WINDOW && refill <= Limit::MAX_AMOUNT;
    let calendar = |period| MeterSpec::Calendar {
        capacity,
        period,
        zone: TimeZone::UTC,
    };
    let spec = match row.get::<_, String>(1)?.as_str() {
        _ if !is_sane => return Err(malformed(3)),
        "sliding" => MeterSpec::Sliding {
            capacity,
            hold: window,
        },
        kind @ ("bucket" | "lenient_bucket") => MeterSpec::Bucket {
            capacity,
            refill,
            per: window,
            lenient: kind != "bucket",
        },
        "day" => calendar(Period::Day),
        "month" => calendar(Period::Month),
        _ => return Err(malformed(1)),
    };
    Ok(SavedMeter {
        key: row.get::<_, String>(0)?.into(),
        spec,
        expires: Moment::from_nanos(unsigned(row, 5)?),
        entries: unpack(&row.get::<_, Vec<u8>>(6)?).ok_or_else(|| malformed(6))?,
    })
}

fn time(moment: Moment) -> i64 {
    i64::try_from(moment.as_nanos()).unwrap_or(i64::MAX)
}

/// SQLite's integers are signed, so the upper half of ours are kept as negative ones.
fn unsigned(row: &Row<'_>, column: usize) -> Result<u64> {
    row.get(column).map(i64::cast_unsigned)
}

/// Each entry's time since the one before, and its amount, as LEB128: under half the size of
/// whole numbers, for rows that are written twice a second.
fn pack(entries: &[(Moment, u64)]) -> Vec<u8> {
    let (mut bytes, mut last) = (Vec::new(), 0);
    for &(at, amount) in entries {
        let gap = (at.as_nanos()).saturating_sub(std::mem::replace(&mut last, at.as_nanos()));
        for number in [gap, amount] {
            // Writing to memory cannot fail.
            let _ = leb128::write::unsigned(&mut bytes, number);
        }
    }
    bytes
}

fn unpack(mut bytes: &[u8]) -> Option<Vec<(Moment, u64)>> {
    let (mut entries, mut at) = (Vec::new(), 0_u64);
    while !bytes.is_empty() {
        let mut number = || leb128::read::unsigned(&mut bytes).ok();
        at = at.checked_add(number()?)?;
        entries.push((Moment::from_nanos(at), number()?));
    }
    Some(entries)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_come_back_as_they_were_and_a_broken_list_is_refused() {
        let entries = [(0, 127), (128, 0), (1 << 60, u64::MAX)];
        let entries = entries.map(|(at, amount)| (Moment::from_nanos(at), amount));
        let bytes = pack(&entries);

        assert_eq!(unpack(&bytes).unwrap(), entries);
        assert_eq!(unpack(&bytes[..bytes.len() - 1]), None);
        assert_eq!(unpack(&[1]), None);
        assert_eq!(unpack(&[[0xFF; 10].as_slice(), &[1, 1]].concat()), None);
    }
}
