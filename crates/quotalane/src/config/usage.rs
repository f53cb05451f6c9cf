//! `[usage]`

use std::path::PathBuf;

use super::error::Result;
use super::schema;
use super::table::Field;

/// The path of the usage log, if there is to be one.
pub(super) fn read(field: &Field<'_>) -> Result<Option<PathBuf>> {
    (field.table(&schema::USAGE)?).read("log", |log| log.path("usage.jsonl"))
}
