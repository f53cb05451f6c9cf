//! `[usage]`

use std::path::PathBuf;

use super::error::Result;
use super::schema;
use super::table::Field;

/// The path of the usage log, if there is to be one.
pub(super) fn read(field: &Field<'_>) -> Result<Option<PathBuf>> {
    field.table(&schema::USAGE)?.read("log", |log| {
        // In double quotes, "C:\temp" has a tab in it.
        let is_path = |path: &&str| !path.trim().is_empty() && !path.contains(char::is_control);
        let path = log.value.as_str().filter(is_path).map(PathBuf::from);
        path.ok_or_else(|| log.expected("a file's path in single quotes, such as 'usage.jsonl'"))
    })
}
