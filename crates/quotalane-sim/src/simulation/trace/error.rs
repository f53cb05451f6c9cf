//! What is wrong with a trace, and where.

use std::path::Path;
use std::{fmt, io};

use quotalane_config::text::NotText;

use super::columns::Field;
use super::number::MAX_TOKENS;
use crate::simulation::bounds::MAX_CALLS;
use crate::simulation::render::escape::plain;

/// A trace that cannot be used. The message gives the file, the line, the cell and the remedy.
#[derive(Debug)]
pub struct TraceError {
    /// The file, the line and the cell, as far as they are known.
    place: Vec<String>,
    problem: Problem,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Problem {
    #[error("cannot read the file: {0}")]
    Unreadable(io::Error),
    #[error("the file is compressed; decompress it first")]
    Compressed,
    #[error("{0}; save the file as CSV or JSON Lines in UTF-8")]
    NotText(NotText),
    #[error("a trace is at most 256 MiB; leave out the other columns, or replay a part")]
    TooLarge,
    #[error("a trace has at most {MAX_CALLS} calls; replay a part")]
    TooManyCalls,
    #[error("the file has no calls in it")]
    Empty,
    #[error("a column is missing; name it one of {}", .0.names().join(", "))]
    NoColumn(Field),
    #[error("this is a JSON array; write one object a line, as `jq -c '.[]'` does")]
    JsonArray,
    #[error("not a JSON object ({0}); write one object a line")]
    NotJson(String),
    #[error("the row has more cells than the header; quote numbers that hold a separator")]
    TooManyCells,
    #[error("a quote is never closed")]
    OpenQuote,
    #[error("the value is missing; fill it in or remove the row")]
    Missing,
    #[error("expected a whole number of tokens from 0 to {MAX_TOKENS}")]
    NotACount,
    #[error("more tokens are cached than the input has; count them in the input too")]
    CachedOverInput,
    #[error("expected a time such as 2026-03-01 12:00:00.25, or a number of seconds")]
    NotATime,
    #[error("a spreadsheet has cut this time short; give the column a format that shows all of it")]
    ShortenedTime,
    #[error("the comma may mark decimals or thousands; write the number as 1.5 or 1500")]
    AmbiguousComma,
    #[error("the day may come first or second; write dates as 2026-03-01")]
    AmbiguousDate,
    #[error(
        "this is over 31 days after line {first}; replay a part, or, if these are milliseconds, \
         name the column time_ms"
    )]
    TooLong { first: usize },
}

impl Problem {
    pub(super) fn at(self, line: usize) -> TraceError {
        TraceError {
            place: vec![format!("line {line}")],
            problem: self,
        }
    }
}

impl TraceError {
    pub(super) fn in_file(mut self, path: &Path) -> Self {
        self.place.insert(0, path.display().to_string());
        self
    }

    pub(super) fn in_cell(mut self, column: &str, text: &str) -> Self {
        self.place.push(format!("{column} = {text:?}"));
        self
    }
}

impl From<Problem> for TraceError {
    fn from(problem: Problem) -> Self {
        let place = Vec::new();
        Self { place, problem }
    }
}

impl fmt::Display for TraceError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.place.is_empty() {
            write!(f, "{}: ", plain(&self.place.join(", ")))?;
        }
        f.write_str(&plain(&self.problem.to_string()))
    }
}

impl std::error::Error for TraceError {}
