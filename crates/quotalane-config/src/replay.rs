//! `[idempotency]` and `[cache]`

use std::time::Duration;

use quotalane_core::Limit;

use crate::error::Result;
use crate::schema;
use crate::table::Field;

/// How long replies are kept, and how many bytes of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Retention {
    /// For how long.
    pub ttl: Duration,
    /// How many bytes in all.
    pub max_size: usize,
}

impl Default for Retention {
    fn default() -> Self {
        Self {
            ttl: Duration::from_hours(1),
            max_size: 64 << 20,
        }
    }
}

impl Retention {
    pub(crate) fn read(field: &Field<'_>) -> Result<Self> {
        let (table, default) = (field.table(schema::RETENTION)?, Self::default());
        let ttls = Duration::from_millis(1)..=Limit::MAX_WINDOW;
        let size = |it: &Field<'_>| it.size(16 << 10..=usize::MAX);
        Ok(Self {
            ttl: table.duration_or("ttl", ttls, default.ttl)?,
            max_size: table.read_or("max_size", size, default.max_size)?,
        })
    }
}
