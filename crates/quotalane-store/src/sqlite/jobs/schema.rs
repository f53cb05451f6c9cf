//! The format of the jobs' file.

use crate::sqlite::schema::Format;

/// Ids are random, so adding many is only as fast as their index is cached.
pub(super) const CACHE_KIB: i64 = 16 << 10;

pub(super) const FORMAT: Format = Format {
    // "QLJB"
    application_id: 0x514C_4A42,
    // It may be gigabytes. Damage then shows as an error when the page is read.
    is_checked_whole: false,
    migrations: &["
    -- Times are in milliseconds since the Unix epoch. Text that does not apply is empty.
    CREATE TABLE jobs (
        serial   INTEGER PRIMARY KEY AUTOINCREMENT,
        id       TEXT NOT NULL UNIQUE,
        state    TEXT NOT NULL,
        queue    TEXT NOT NULL,
        tenant   TEXT NOT NULL,
        grouping TEXT NOT NULL,
        about    TEXT NOT NULL,
        digest   TEXT NOT NULL,
        attempts INTEGER NOT NULL,
        created  INTEGER NOT NULL,
        changed  INTEGER NOT NULL,
        due      INTEGER NOT NULL,
        holder   TEXT NOT NULL,
        note     TEXT NOT NULL
    ) STRICT;
    CREATE INDEX waiting ON jobs (queue, due) WHERE state = 'queued';
    CREATE INDEX held ON jobs (holder) WHERE holder <> '';
    CREATE INDEX finished ON jobs (due) WHERE state IN ('succeeded', 'failed', 'cancelled');
    CREATE INDEX of_tenant ON jobs (tenant) WHERE tenant <> '';
    CREATE INDEX of_group ON jobs (grouping) WHERE grouping <> '';

    CREATE TABLE requests (serial INTEGER PRIMARY KEY, body BLOB NOT NULL) STRICT;
    CREATE TABLE replies (serial INTEGER PRIMARY KEY, body BLOB NOT NULL) STRICT;
    CREATE TABLE batches (id TEXT PRIMARY KEY, version INTEGER NOT NULL, record TEXT NOT NULL) STRICT;

    -- Counting a million jobs would take too long for a progress bar, so triggers keep count.
    CREATE TABLE totals (state TEXT PRIMARY KEY, jobs INTEGER NOT NULL) STRICT, WITHOUT ROWID;
    CREATE TABLE tallies (
        state    TEXT NOT NULL,
        queue    TEXT NOT NULL,
        grouping TEXT NOT NULL,
        tenant   TEXT NOT NULL,
        jobs     INTEGER NOT NULL,
        PRIMARY KEY (state, queue, grouping)
    ) STRICT, WITHOUT ROWID;
    CREATE VIEW counted (state, queue, grouping, tenant, jobs) AS SELECT '', '', '', '', 0;
    CREATE TRIGGER count INSTEAD OF INSERT ON counted BEGIN
        INSERT INTO totals VALUES (new.state, new.jobs)
            ON CONFLICT DO UPDATE SET jobs = jobs + new.jobs;
        INSERT INTO tallies VALUES (new.state, new.queue, new.grouping, new.tenant, new.jobs)
            ON CONFLICT DO UPDATE SET jobs = jobs + new.jobs;
        DELETE FROM tallies
            WHERE state = new.state AND queue = new.queue AND grouping = new.grouping AND jobs = 0;
    END;
    CREATE TRIGGER added AFTER INSERT ON jobs BEGIN
        INSERT INTO counted VALUES (new.state, new.queue, new.grouping, new.tenant, 1);
    END;
    CREATE TRIGGER moved AFTER UPDATE OF state ON jobs BEGIN
        INSERT INTO counted VALUES (old.state, old.queue, old.grouping, old.tenant, -1);
        INSERT INTO counted VALUES (new.state, new.queue, new.grouping, new.tenant, 1);
    END;
    CREATE TRIGGER removed AFTER DELETE ON jobs BEGIN
        INSERT INTO counted VALUES (old.state, old.queue, old.grouping, old.tenant, -1);
        DELETE FROM requests WHERE serial = old.serial;
        DELETE FROM replies WHERE serial = old.serial;
    END;
    "],
};
