//! The columns that a trace may have, by their usual names, and the cells found in them.

use std::borrow::Cow;

use super::error::{Problem, TraceError};
use crate::simulation::bounds::MAX_CALLS;

/// Longer than any time or count.
const MAX_CELL_CHARS: usize = 64;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) enum Field {
    Time,
    Input,
    Output,
    /// Part of the input.
    Cached,
    /// Anthropic counts this and the next beside the input.
    CacheRead,
    CacheWrite,
    MaxTokens,
}

impl Field {
    const ALL: [Self; 7] = [
        Self::Time,
        Self::Input,
        Self::Output,
        Self::Cached,
        Self::CacheRead,
        Self::CacheWrite,
        Self::MaxTokens,
    ];
    const REQUIRED: [Self; 3] = [Self::Time, Self::Input, Self::Output];

    /// Where a file has several, the first is used.
    #[rustfmt::skip]
    pub(super) fn names(self) -> &'static [&'static str] {
        match self {
            Self::Time => &[
                "timestamp", "start_time", "started_at", "arrival_time", "arrived_at",
                "request_time", "created_at", "created", "datetime", "time", "ts", "offset",
                "seconds", "date",
            ],
            Self::Input => &[
                "input_tokens", "prompt_tokens", "context_tokens", "request_tokens", "tokens_in",
                "prompt_token_count", "num_prefill_tokens", "input_length", "input",
            ],
            Self::Output => &[
                "output_tokens", "completion_tokens", "generated_tokens", "response_tokens",
                "tokens_out", "candidates_token_count", "num_decode_tokens", "output_length",
                "output",
            ],
            Self::Cached => &[
                "cached_tokens", "cached_input_tokens", "input_cached_tokens",
                "cached_content_token_count", "cached",
            ],
            Self::CacheRead => &["cache_read_input_tokens"],
            Self::CacheWrite => &["cache_creation_input_tokens"],
            Self::MaxTokens => &["max_tokens", "max_completion_tokens", "max_output_tokens"],
        }
    }

    /// Which of `titles` is this field's.
    fn find(self, titles: &[Title]) -> Option<usize> {
        let is_named = |title: &Title, name: &str| {
            let unit = strip_name(&title.0, name);
            unit == Some("")
                || (self == Self::Time && unit.is_some_and(|it| TIME_UNITS.contains(&it)))
        };
        let mut names = self.names().iter();
        names.find_map(|name| titles.iter().position(|title| is_named(title, name)))
    }
}

/// Which of a row's cells each field has, in the order of [`Field::ALL`].
pub(super) struct Places([Option<usize>; Field::ALL.len()]);

impl Places {
    pub(super) fn find<'a>(titles: impl Iterator<Item = &'a str>) -> Self {
        let titles: Vec<_> = titles.map(Title::new).collect();
        Self(Field::ALL.map(|field| field.find(&titles)))
    }

    pub(super) fn missing(&self) -> impl Iterator<Item = Field> {
        (Field::REQUIRED.into_iter()).filter(|field| self.0[*field as usize].is_none())
    }
}

/// What may follow the name of the time.
const TIME_UNITS: [&str; 7] = ["s", "sec", "secs", "seconds", "ms", "millis", "utc"];

fn strip_name<'a>(title: &'a str, name: &str) -> Option<&'a str> {
    name.split('_')
        .try_fold(title, |rest, word| rest.strip_prefix(word))
}

/// A column's name without case, spaces and punctuation.
struct Title(String);

impl Title {
    fn new(written: &str) -> Self {
        let kept = written.chars().filter(|it| it.is_alphanumeric());
        Self(kept.flat_map(char::to_lowercase).collect())
    }
}

/// The text of each field, row by row.
#[derive(Default)]
pub(super) struct Cells {
    pub(super) lines: Vec<usize>,
    titles: [String; Field::ALL.len()],
    texts: [Vec<Box<str>>; Field::ALL.len()],
}

/// One field of every row. A cell that the row lacks is empty.
#[derive(Clone, Copy)]
pub(super) struct Column<'a> {
    title: &'a str,
    pub(super) lines: &'a [usize],
    texts: &'a [Box<str>],
}

impl Cells {
    /// `cell` gives the title and the text at a place. A field's first title is kept, for messages.
    pub(super) fn push<'a>(
        &mut self,
        line: usize,
        places: &Places,
        cell: impl Fn(usize) -> (&'a str, Cow<'a, str>),
    ) -> Result<(), TraceError> {
        if self.lines.len() == MAX_CALLS {
            return Err(Problem::TooManyCalls.at(line));
        }
        self.lines.push(line);
        for (field, place) in places.0.iter().enumerate() {
            let (title, text) = place.map(&cell).unwrap_or_default();
            if self.titles[field].is_empty() {
                self.titles[field] = shortened(title).into();
            }
            self.texts[field].push(shortened(&text));
        }
        Ok(())
    }

    pub(super) fn column(&self, field: Field) -> Column<'_> {
        Column {
            title: &self.titles[field as usize],
            lines: &self.lines,
            texts: &self.texts[field as usize],
        }
    }
}

/// The mark keeps what is cut from passing for a value.
fn shortened(text: &str) -> Box<str> {
    let text = text.trim();
    match text.char_indices().nth(MAX_CELL_CHARS) {
        Some((end, _)) => format!("{}…", &text[..end]).into(),
        None => text.into(),
    }
}

impl<'a> Column<'a> {
    pub(super) fn texts(self) -> impl Iterator<Item = &'a str> {
        self.texts.iter().map(AsRef::as_ref)
    }

    pub(super) fn is_in_millis(self) -> bool {
        let Title(title) = Title::new(self.title);
        title.ends_with("ms") || title.ends_with("millis")
    }

    /// Reads every cell, and stops at the first that has a problem.
    pub(super) fn read<T>(
        self,
        read: impl Fn(&str) -> Result<T, Problem>,
    ) -> Result<Vec<T>, TraceError> {
        let cell = |(index, text)| read(text).map_err(|problem| self.error(index, problem));
        self.texts().enumerate().map(cell).collect()
    }

    pub(super) fn error(self, index: usize, problem: Problem) -> TraceError {
        (problem.at(self.lines[index])).in_cell(self.title, &self.texts[index])
    }
}
