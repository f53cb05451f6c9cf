//! Adds, moves and removes jobs.

use std::collections::HashMap;

use quotalane_core::{JobState, Moment};
use rusqlite::{Connection, OptionalExtension, Result, Row, params};

use super::queries;
use crate::jobs::{
    Move, NewJob, Payload, Purge, Scope, StoredBatch, StoredJob, Submitted, TakeJobs, millis,
};

/// Whoever had them has ended. A time long past puts them first.
pub(super) fn requeue_running(connection: &Connection) -> Result<()> {
    connection.execute_batch(
        "UPDATE jobs SET state = 'queued', holder = '', due = 1 WHERE holder <> '' AND state = 'running'",
    )
}

pub(crate) fn submit(
    connection: &Connection,
    now: Moment,
    jobs: Vec<NewJob>,
    most: u64,
) -> Result<Submitted> {
    let mut select = connection.prepare_cached("SELECT digest FROM jobs WHERE id = ?")?;
    let (mut are_new, mut added) = (Vec::new(), HashMap::new());
    for (place, job) in jobs.iter().enumerate() {
        let stored: Option<String> = select.query_row([&job.id], |row| row.get(0)).optional()?;
        let known = stored.as_ref().or(added.get(&job.id).copied());
        if known.is_some_and(|digest| *digest != job.digest) {
            return Ok(Submitted::Conflict(place));
        }
        are_new.push(known.is_none());
        if known.is_none() {
            added.insert(&job.id, &job.digest);
        }
    }
    let kept: u64 = queries::counts(connection, Scope::default())?.iter().sum();
    if !added.is_empty() && kept + added.len() as u64 > most {
        return Ok(Submitted::Full);
    }
    let mut add = connection.prepare_cached(
        "INSERT INTO jobs VALUES (NULL, ?1, 'queued', ?2, ?3, ?4, ?5, ?6, 0, ?7, ?7, ?8, '', '')",
    )?;
    let mut add_request = connection.prepare_cached("INSERT INTO requests VALUES (?, ?)")?;
    for (job, _) in jobs.iter().zip(&are_new).filter(|(_, is_new)| **is_new) {
        let serial = add.insert(params![
            job.id,
            job.queue,
            job.tenant,
            job.group,
            job.about,
            job.digest,
            millis(now),
            millis(job.due)
        ])?;
        add_request.execute(params![serial, job.request])?;
    }
    Ok(Submitted::Kept(are_new))
}

pub(crate) fn claim(
    connection: &Connection,
    now: Moment,
    claim: TakeJobs,
) -> Result<Vec<StoredJob>> {
    let mut first = connection.prepare_cached(
        "SELECT serial FROM jobs WHERE state = 'queued' AND queue = ? AND due BETWEEN ? AND ?
         ORDER BY due, serial LIMIT 1",
    )?;
    let mut take = connection
        .prepare_cached("UPDATE jobs SET state = ?, holder = ?, changed = ? WHERE serial = ?")?;
    let (mut jobs, mut bytes, now) = (Vec::new(), 0, millis(now));
    for (from, to) in [(1, now), (0, 0)] {
        while jobs.len() < claim.jobs
            && bytes < claim.bytes
            && let Some(serial) = (first
                .query_row(params![claim.queue, from, to], |row| row.get::<_, i64>(0)))
            .optional()?
        {
            take.execute(params![claim.state.as_str(), claim.holder, now, serial])?;
            let job = queries::job(connection, serial, Payload::Request)?;
            bytes += job.bytes();
            jobs.push(job);
        }
    }
    Ok(jobs)
}

/// A lease lasts as long as the process, so only a change of state can lose one.
pub(crate) fn renew(connection: &Connection, held: Vec<(String, String)>) -> Result<Vec<bool>> {
    let mut select = connection
        .prepare_cached("SELECT 1 FROM jobs WHERE id = ? AND holder = ? AND state = 'running'")?;
    held.into_iter().map(|job| select.exists(job)).collect()
}

pub(crate) fn apply(connection: &Connection, now: Moment, moves: Vec<Move>) -> Result<Vec<bool>> {
    let made = moves.iter().map(|it| apply_one(connection, now, it));
    made.collect()
}

fn apply_one(connection: &Connection, now: Moment, change: &Move) -> Result<bool> {
    let mut select = connection.prepare_cached(
        "SELECT serial, state FROM jobs WHERE id = ? AND holder = ifnull(?, holder)",
    )?;
    let read = |row: &Row<'_>| Ok((row.get::<_, i64>(0)?, queries::state(row, 1)?));
    let job = select.query_row((&change.id, &change.holder), read);
    let Some((serial, _)) = job.optional()?.filter(|it| change.from.contains(&it.1)) else {
        return Ok(false);
    };
    let mut update = connection.prepare_cached(
        "UPDATE jobs SET state = ?, due = ?, changed = ?, holder = '', attempts = ifnull(?, attempts),
             note = ifnull(?, note), queue = ifnull(?, queue)
         WHERE serial = ?",
    )?;
    update.execute(params![
        change.to.as_str(),
        millis(change.due),
        millis(now),
        change.attempts,
        change.note,
        change.queue,
        serial
    ])?;
    let run = |sql| connection.prepare_cached(sql)?.execute([serial]);
    run("DELETE FROM replies WHERE serial = ?")?;
    if change.to == JobState::Succeeded {
        run("DELETE FROM requests WHERE serial = ?")?;
    }
    if let Some(reply) = &change.reply {
        (connection.prepare_cached("INSERT INTO replies VALUES (?, ?)")?)
            .execute(params![serial, reply])?;
    }
    Ok(true)
}

pub(crate) fn purge(connection: &Connection, now: Moment, purge: Purge) -> Result<usize> {
    let counts = queries::counts(connection, Scope::default())?;
    let counts = std::iter::zip(JobState::ALL, counts);
    let finished: u64 = counts.filter(|it| it.0.is_finished()).map(|it| it.1).sum();
    let excess = usize::try_from(finished.saturating_sub(purge.keep)).unwrap_or(usize::MAX);
    let mut remove = connection.prepare_cached(
        "DELETE FROM jobs WHERE serial IN (
             SELECT serial FROM jobs WHERE state IN ('succeeded', 'failed', 'cancelled') AND due < ?
             ORDER BY due LIMIT ?)",
    )?;
    let mut remove =
        |before, most: usize| remove.execute(params![millis(before), most.cast_signed()]);
    let surplus = remove(now, excess.min(purge.most))?;
    Ok(surplus + remove(purge.overdue.min(now), purge.most - surplus)?)
}

pub(crate) fn put_batch(connection: &Connection, batch: StoredBatch) -> Result<bool> {
    let sql = match (batch.version, batch.record.as_str()) {
        (0, _) => "INSERT OR IGNORE INTO batches VALUES (?1, ?2 + 1, ?3)",
        (_, "") => "DELETE FROM batches WHERE id = ?1 AND version = ?2 AND ?3 = ''",
        _ => "UPDATE batches SET version = ?2 + 1, record = ?3 WHERE id = ?1 AND version = ?2",
    };
    let row = params![batch.id, batch.version.cast_signed(), batch.record];
    Ok(connection.prepare_cached(sql)?.execute(row)? == 1)
}
