//! Files of times and token counts, from anywhere.
//!
//! `table` and `json_lines` pick out the cells of the `columns` that matter. `number` and `time`
//! then read one whole column at a time, since one value often settles how the others are meant.

mod columns;
mod error;
mod json_lines;
mod number;
mod table;
mod time;

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use quotalane_config::text::{FileError, Lines, NotText};

use self::columns::{Cells, Field};
use self::error::Problem;
pub use self::error::TraceError;

const MAX_BYTES: usize = 256 << 20;
const MAX_LINE_BYTES: usize = 4 << 20;

/// The times and sizes of some calls, in order of time. Clones share them.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Trace(Arc<[Row]>);

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) struct Row {
    /// From the first call.
    pub(super) at: Duration,
    pub(super) input: u64,
    pub(super) output: u64,
    pub(super) cached: Option<u64>,
    pub(super) max_tokens: Option<u64>,
}

impl Trace {
    /// Reads a file as [`read`](Self::read) does.
    pub fn from_path(path: impl AsRef<Path>) -> Result<Self, TraceError> {
        let path = path.as_ref();
        let file = File::open(path).map_err(|error| Problem::Unreadable(error).into());
        (file.and_then(Self::read)).map_err(|error| error.in_file(path))
    }

    /// Reads CSV or JSON Lines of at most 256 MiB, in UTF-8 or UTF-16.
    pub fn read(input: impl Read) -> Result<Self, TraceError> {
        let text = decode(input)?;
        let in_array = text.trim_start().strip_prefix('[');
        if in_array.is_some_and(|rest| rest.trim_start().starts_with('{')) {
            return Err(Problem::JsonArray.into());
        }
        // A stray first line is then reported as no JSON, and not as a header.
        let lines = text.lines().map(str::trim).filter(|it| !it.is_empty());
        let cells = if lines.take(2).any(|line| line.starts_with('{')) {
            json_lines::read(&text)?
        } else {
            table::read(&text)?
        };
        let mut rows = rows(&cells)?;
        rows.sort_by_key(|row| row.at);
        Ok(Self(rows.into()))
    }

    pub(super) fn calls(&self) -> usize {
        self.0.len()
    }

    /// From the first call to the last.
    pub(super) fn length(&self) -> Duration {
        self.0.last().map(|row| row.at).unwrap_or_default()
    }

    pub(super) fn into_rows(self) -> impl Iterator<Item = Row> + Clone {
        (0..self.0.len()).map(move |index| self.0[index])
    }

    /// Spreadsheets drop the seconds when they save, which turns even traffic into bursts.
    pub(super) fn warning(&self) -> Option<String> {
        let on_the_minute = |row: &Row| row.at.as_micros().is_multiple_of(60_000_000);
        let minutes = self.length().as_secs() / 60 + 1;
        (self.0.iter().all(on_the_minute) && self.calls() as u64 > minutes).then(|| {
            "the trace's times have no seconds, so each minute's calls come at once".to_owned()
        })
    }
}

/// The text without byte order marks, with every line ending in `\n`.
fn decode(input: impl Read) -> Result<String, TraceError> {
    let mut input = input.take(MAX_BYTES as u64 + 1);
    let mut lines = Lines::new(&mut input, MAX_LINE_BYTES).map_err(|error| match error {
        FileError::Io(error) => Problem::Unreadable(error),
        FileError::Encoding { expected, .. } => Problem::NotText(NotText::Encoding(expected)),
        _ => Problem::Compressed,
    })?;
    let (mut text, mut number) = (String::new(), 0);
    while let Some(line) = lines.read().map_err(Problem::Unreadable)? {
        number += 1;
        let line = line.map_err(|why| Problem::NotText(why).at(number))?;
        text.push_str(line.trim_start_matches('\u{feff}'));
        text.push('\n');
    }
    if input.limit() == 0 {
        return Err(Problem::TooLarge.into());
    }
    Ok(text)
}

fn rows(cells: &Cells) -> Result<Vec<Row>, TraceError> {
    if cells.lines.is_empty() {
        return Err(Problem::Empty.into());
    }
    let times = time::offsets(cells.column(Field::Time))?;
    let counts = |field| number::counts(cells.column(field));
    let (input, output) = (counts(Field::Input)?, counts(Field::Output)?);
    let (cached, caps) = (counts(Field::Cached)?, counts(Field::MaxTokens)?);
    let (read, written) = (counts(Field::CacheRead)?, counts(Field::CacheWrite)?);
    let row = |(index, at): (usize, Duration)| {
        let error = |field, problem| cells.column(field).error(index, problem);
        let missing = |field| error(field, Problem::Missing);
        let beside_input = read[index].unwrap_or(0) + written[index].unwrap_or(0);
        let input = input[index].ok_or_else(|| missing(Field::Input))? + beside_input;
        if cached[index] > Some(input) {
            return Err(error(Field::Cached, Problem::CachedOverInput));
        }
        Ok(Row {
            at,
            input,
            output: output[index].ok_or_else(|| missing(Field::Output))?,
            cached: cached[index].or(read[index]),
            // Exports write 0 for "none".
            max_tokens: caps[index].filter(|cap| *cap > 0),
        })
    };
    times.into_iter().enumerate().map(row).collect()
}
