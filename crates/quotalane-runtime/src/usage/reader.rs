//! Reads a usage log, and keeps count of what it had to leave out.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::{fmt, mem};

use quotalane_config::text::{FileError, Lines};
use serde::de::DeserializeOwned;
use serde_json::error::Category;

use super::Record;
use super::record::{Gap, Header, Kind, VERSION, Versioned};

/// Eight times the longest line that is ever written.
const MAX_LINE_BYTES: usize = 64 << 10;
const MAX_NAMED_LINES: usize = 10;
const MAX_PROBLEM_CHARS: usize = 160;

/// The records of a usage log, in the file's order and in constant memory. It blocks.
///
/// A line that cannot be used is passed over, and noted in the [`omissions`](Self::omissions). An
/// error is always the last item: the input failed, or it ended without a single record.
#[derive(Debug)]
pub struct Reader<R = File> {
    lines: Lines<R>,
    line: u64,
    has_records: bool,
    is_over: bool,
    omissions: Omissions,
}

/// Why a usage log cannot be read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ReadError {
    /// The input failed.
    #[error("cannot read the usage log")]
    Io(#[from] io::Error),
    /// It is compressed, as rotated logs often are.
    #[error("the file is compressed; decompress it first")]
    Compressed,
    /// It has no records, and nothing is wrong with it.
    #[error("the usage log has no attempts in it")]
    Empty,
    /// A later release wrote it.
    #[error(
        "the usage log is in format version {version}, and this release reads up to {VERSION}; \
         upgrade Quotalane"
    )]
    #[non_exhaustive]
    NewerVersion {
        /// The newest that it has.
        version: u64,
    },
    /// No line is a record. This is the first.
    #[error("no line is a usage record, one JSON object to a line ({0}); is this the right file?")]
    NoRecords(DamagedLine),
}

/// What a log's records leave out.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Omissions {
    /// How many lines are damaged.
    pub damaged: u64,
    /// The first ten of them.
    pub first_damaged: Vec<DamagedLine>,
    /// How many lines are in a format newer than this release.
    pub newer: u64,
    /// How many attempts the log says were never written to it.
    pub lost: u64,
    newest_version: u64,
}

/// A line that is not a record.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DamagedLine {
    /// Counted from 1.
    pub line: u64,
    /// What is wrong with it, in printable ASCII.
    pub problem: String,
}

impl Reader {
    /// Reads the file at `path`.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, ReadError> {
        Self::new(File::open(path)?)
    }
}

impl<R: Read> Reader<R> {
    /// Reads UTF-8 or UTF-16, with any line ending. `input` need not be buffered.
    pub fn new(input: R) -> Result<Self, ReadError> {
        Ok(Self {
            lines: Lines::new(input, MAX_LINE_BYTES).map_err(|error| match error {
                FileError::Io(error) => ReadError::Io(error),
                FileError::Compressed => ReadError::Compressed,
                other => ReadError::NoRecords(DamagedLine {
                    line: 1,
                    problem: other.to_string(),
                }),
            })?,
            line: 0,
            has_records: false,
            is_over: false,
            omissions: Omissions::default(),
        })
    }

    /// What has been left out so far.
    pub fn omissions(&self) -> &Omissions {
        &self.omissions
    }

    fn next_record(&mut self) -> Result<Option<Record>, ReadError> {
        while let Some(text) = self.lines.read()? {
            self.line += 1;
            let text = text.map_err(|problem| problem.to_string());
            match text.and_then(|text| self.read_line(&text)) {
                Ok(None) => {}
                Ok(record) => {
                    self.has_records = true;
                    return Ok(record);
                }
                Err(problem) => self.omissions.note_damage(self.line, problem),
            }
        }
        match self.omissions.first_damaged.first() {
            _ if self.has_records => Ok(None),
            _ if self.omissions.newer > 0 => Err(ReadError::NewerVersion {
                version: self.omissions.newest_version,
            }),
            Some(first) => Err(ReadError::NoRecords(first.clone())),
            None => Err(ReadError::Empty),
        }
    }

    fn read_line(&mut self, text: &str) -> Result<Option<Record>, String> {
        // Joined files have marks in the middle, and a crash can leave zeros.
        let text = text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\0'));
        if text.is_empty() {
            return Ok(None);
        }
        if !text.starts_with('{') {
            return Err("it is not a JSON object".to_owned());
        }
        let omissions = &mut self.omissions;
        let kind = match parse::<Header>(text) {
            Ok(header) if header.version <= VERSION => header.kind,
            header => {
                let Versioned { version } = parse(text)?;
                if version <= VERSION {
                    return header.map(|_| None);
                }
                omissions.newer += 1;
                omissions.newest_version = omissions.newest_version.max(version);
                return Ok(None);
            }
        };
        match kind {
            Kind::Attempt => return parse(text).map(Some),
            Kind::Gap => omissions.lost = omissions.lost.saturating_add(parse::<Gap>(text)?.lost),
        }
        Ok(None)
    }
}

impl<R: Read> Iterator for Reader<R> {
    type Item = Result<Record, ReadError>;

    fn next(&mut self) -> Option<Self::Item> {
        if mem::replace(&mut self.is_over, true) {
            return None;
        }
        let next = self.next_record().transpose();
        self.is_over = !matches!(next, Some(Ok(_)));
        next
    }
}

fn parse<T: DeserializeOwned>(text: &str) -> Result<T, String> {
    serde_json::from_str(text).map_err(|error| match error.classify() {
        Category::Eof => "it is cut short".to_owned(),
        Category::Syntax | Category::Io => format!("invalid JSON at column {}", error.column()),
        Category::Data => {
            // The message may quote the line, and always calls it line 1.
            let message = error.to_string();
            let (message, _) = message.rsplit_once(" at line ").unwrap_or((&message, ""));
            let printable = |c| if matches!(c, ' '..='~') { c } else { '?' };
            (message.chars().take(MAX_PROBLEM_CHARS).map(printable)).collect()
        }
    })
}

impl Omissions {
    /// One sentence for each thing that a reader of the results should know.
    pub fn warnings(&self) -> Vec<String> {
        let count = |count, noun| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
        let named = self.first_damaged.iter();
        let mut warnings: Vec<_> = named.map(|line| format!("skipped {line}")).collect();
        if self.damaged > 1 {
            warnings.push(format!("skipped {} damaged lines in all", self.damaged));
        }
        if self.newer > 0 {
            warnings.push(format!(
                "skipped {} in format version {}, as this release reads up to {VERSION}; \
                 upgrade Quotalane",
                count(self.newer, "line"),
                self.newest_version,
            ));
        }
        if self.lost > 0 {
            let lost = count(self.lost, "attempt");
            warnings.push(format!("the log lacks {lost} that could not be written"));
        }
        warnings
    }

    fn note_damage(&mut self, line: u64, problem: String) {
        self.damaged += 1;
        if self.first_damaged.len() < MAX_NAMED_LINES {
            self.first_damaged.push(DamagedLine { line, problem });
        }
    }
}

impl fmt::Display for DamagedLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}: {}", self.line, self.problem)
    }
}
