//! Reads jobs.

use quotalane_core::{JobState, Moment};
use rusqlite::types::{FromSqlError, Type};
use rusqlite::{Connection, Error, OptionalExtension, Result, Row, params};

use crate::jobs::{
    Counts, Listing, MAX_PAGE_BYTES, MAX_SCANNED, Payload, QueueLoad, Scope, StoredBatch,
    StoredJob, millis, moment,
};

pub(super) fn state(row: &Row<'_>, column: usize) -> Result<JobState> {
    JobState::from_name(row.get_ref(column)?.as_str()?).ok_or_else(|| unknown_state(column))
}

fn unknown_state(column: usize) -> Error {
    Error::FromSqlConversionFailure(column, Type::Text, FromSqlError::InvalidType.into())
}

fn count(row: &Row<'_>, column: usize) -> Result<u64> {
    row.get(column).map(|it: i64| it.max(0).cast_unsigned())
}

pub(super) fn job(connection: &Connection, serial: i64, payload: Payload) -> Result<StoredJob> {
    let body = |query| {
        let mut select = connection.prepare_cached(query)?;
        select.query_row([serial], |row| row.get(0)).optional()
    };
    let payload = match payload {
        Payload::None => None,
        Payload::Request => body("SELECT body FROM requests WHERE serial = ?")?,
        Payload::Reply => body("SELECT body FROM replies WHERE serial = ?")?,
    };
    let mut select = connection.prepare_cached(
        "SELECT state, queue, grouping, about, digest, attempts, created, changed, due, note, id
         FROM jobs WHERE serial = ?",
    )?;
    select.query_row([serial], |row| {
        StoredJob::new(row.get(10)?, row.try_into()?, payload).ok_or_else(|| unknown_state(0))
    })
}

pub(crate) fn get(
    connection: &Connection,
    ids: Vec<String>,
    payload: Payload,
) -> Result<Vec<StoredJob>> {
    let mut find = connection.prepare_cached("SELECT serial FROM jobs WHERE id = ?")?;
    let serials = ids
        .iter()
        .map(|id| find.query_row([id], |row| row.get(0)).optional());
    (serials.filter_map(Result::transpose))
        .map(|serial| job(connection, serial?, payload))
        .collect()
}

pub(crate) fn list(
    connection: &Connection,
    listing: Listing,
) -> Result<(Vec<StoredJob>, Option<u64>)> {
    let Scope { tenant, group } = &listing.scope;
    // Each names its index's own condition, or SQLite would not use that index.
    let (condition, name) = match (group, tenant) {
        (Some(group), _) => ("grouping = ?2 AND grouping <> ''", group.as_str()),
        (None, Some(tenant)) => ("tenant = ?2 AND tenant <> ''", tenant.as_str()),
        (None, None) => ("?2 = ''", ""),
    };
    let mut select = connection.prepare_cached(&format!(
        "SELECT serial, state, tenant FROM jobs WHERE serial > ?1 AND {condition} ORDER BY serial"
    ))?;
    let after = i64::try_from(listing.after).unwrap_or(i64::MAX);
    let (mut rows, mut jobs) = (select.query(params![after, name])?, Vec::new());
    let (mut scanned, mut bytes) = (0, 0);
    while let Some(row) = rows.next()? {
        let (state, its_tenant) = (state(row, 1)?, row.get_ref(2)?.as_str()?);
        if listing.state.is_none_or(|it| it == state)
            && tenant.as_ref().is_none_or(|it| it == its_tenant)
        {
            let job = job(connection, row.get(0)?, listing.payload)?;
            bytes += job.bytes();
            jobs.push(job);
        }
        scanned += 1;
        if jobs.len() >= listing.limit || bytes >= MAX_PAGE_BYTES || scanned >= MAX_SCANNED {
            return Ok((jobs, Some(count(row, 0)?)));
        }
    }
    Ok((jobs, None))
}

pub(crate) fn counts(connection: &Connection, scope: Scope) -> Result<Counts> {
    let mut select =
        connection.prepare_cached(if scope.tenant.is_none() && scope.group.is_none() {
            "SELECT state, jobs FROM totals WHERE ?1 IS ?2"
        } else {
            "SELECT state, sum(jobs) FROM tallies
         WHERE tenant = ifnull(?1, tenant) AND grouping = ifnull(?2, grouping) GROUP BY state"
        })?;
    let mut rows = select.query([scope.tenant, scope.group])?;
    let mut counts = Counts::default();
    while let Some(row) = rows.next()? {
        counts[state(row, 0)? as usize] = count(row, 1)?;
    }
    Ok(counts)
}

pub(crate) fn queues(
    connection: &Connection,
    now: Moment,
    after: String,
    most: usize,
) -> Result<Vec<QueueLoad>> {
    let mut select = connection.prepare_cached(
        "SELECT name, first, iif(first > ?2, 0, waiting - (
             SELECT count(*) FROM jobs WHERE state = 'queued' AND queue = name AND due > ?2))
         FROM (
             SELECT queue AS name, sum(jobs) AS waiting, (
                 SELECT min(due) FROM jobs WHERE state = 'queued' AND queue = tallies.queue) AS first
             FROM tallies WHERE state = 'queued' AND queue > ?1 GROUP BY queue ORDER BY queue LIMIT ?3)",
    )?;
    let loads = select.query_map(params![after, millis(now), most.cast_signed()], |row| {
        Ok(QueueLoad {
            name: row.get(0)?,
            due: moment(row.get(1)?),
            ready: count(row, 2)?,
        })
    })?;
    loads.collect()
}

pub(crate) fn batches(connection: &Connection) -> Result<Vec<StoredBatch>> {
    let mut select = connection.prepare_cached("SELECT id, version, record FROM batches")?;
    let batches = select.query_map([], |row| {
        Ok(StoredBatch {
            id: row.get(0)?,
            version: count(row, 1)?,
            record: row.get(2)?,
        })
    })?;
    batches.collect()
}

pub(crate) fn members(connection: &Connection, batch: String) -> Result<Vec<String>> {
    let mut select =
        connection.prepare_cached("SELECT id FROM jobs WHERE holder = ? AND holder <> ''")?;
    select.query_map([batch], |row| row.get(0))?.collect()
}
