//! What is wrong with a scenario, and where.

use std::io;
use std::ops::Range;

use quotalane::ConfigError;
use quotalane_config::Located;
use quotalane_config::text::{FileError, line_at};
use serde_path_to_error::Segment;
use toml::de::DeValue;

use super::Scenario;
use crate::simulation::TraceError;
use crate::simulation::render::escape::plain;

/// A scenario that cannot be used. The message gives the file, the line, the key and the remedy.
#[derive(Debug, thiserror::Error)]
#[error("{}", plain(&.0.to_string()))]
pub struct ScenarioError(Box<Located<Problem>>);

#[derive(Debug, thiserror::Error)]
pub(super) enum Problem {
    #[error("cannot read the file: {0}")]
    Unreadable(io::Error),
    #[error(
        "no such scenario; give the path of a file, or one of {}",
        Scenario::shipped_names().collect::<Vec<_>>().join(", ")
    )]
    NotShipped,
    #[error("a scenario is at most 1 MiB; check that this is the right file")]
    TooLarge,
    #[error("the text is neither UTF-8 nor UTF-16; save the file as UTF-8")]
    Encoding,
    #[error("this is a config; give it with --config, beside a scenario or --replay")]
    IsConfig,
    #[error("invalid TOML: {0}; {1}")]
    Syntax(String, &'static str),
    /// The words of serde or of the config reader, which say what they expected.
    #[error("{0}")]
    Mismatch(String),
    #[error("expected {0}")]
    Expected(&'static str),
    #[error("too many; keep at most {0}")]
    TooMany(usize),
    #[error("the sources so far make over {0} calls; lower the load or shorten `duration`")]
    TooManyCalls(usize),
    #[error("these limits make no config ({0}); mend them, or add a [quotalane] config")]
    NoDefaultConfig(String),
    #[error("{0}")]
    Refused(Box<quotalane::Error>),
    #[error("{0}")]
    Trace(Box<TraceError>),
    #[error("the config has no lane {lane:?}; use one of {}", known.join(", "))]
    UnknownLane { lane: String, known: Vec<String> },
}

/// The way from the top of the file to a value.
#[derive(Clone, Debug, Default)]
pub(super) struct Key(Vec<Segment>);

impl Key {
    pub(super) fn new(name: &str) -> Self {
        Self::default().and(name)
    }

    pub(super) fn and(&self, name: &str) -> Self {
        self.with(Segment::Map { key: name.into() })
    }

    pub(super) fn at(&self, index: usize) -> Self {
        self.with(Segment::Seq { index })
    }

    fn with(&self, step: Segment) -> Self {
        Self(self.0.iter().cloned().chain([step]).collect())
    }

    /// Where the value begins, or the nearest table around it if it is missing.
    fn offset_in(&self, text: &str) -> Option<usize> {
        let root = DeValue::Table(toml::de::DeTable::parse(text).ok()?.into_inner());
        let (mut value, mut offset) = (&root, None);
        for step in &self.0 {
            let inner = match step {
                Segment::Seq { index } => value.get(*index),
                name => value.get(name.to_string().as_str()),
            };
            let Some(inner) = inner else { break };
            (value, offset) = (inner.get_ref(), Some(inner.span().start));
        }
        offset
    }

    fn written(&self) -> Option<String> {
        let write = |(place, step): (usize, &Segment)| match step {
            Segment::Seq { .. } => step.to_string(),
            _ if place == 0 => step.to_string(),
            _ => format!(".{step}"),
        };
        let text: String = self.0.iter().enumerate().map(write).collect();
        Some(text).filter(|text| !text.is_empty())
    }
}

impl ScenarioError {
    /// The line at fault, counted from 1. `None` if the file as a whole is.
    pub fn line(&self) -> Option<usize> {
        self.0.line
    }

    /// The key at fault with the tables around it, such as `sources[1].lane`.
    pub fn key(&self) -> Option<&str> {
        self.0.key.as_deref()
    }

    pub(super) fn at(text: &str, key: &Key, problem: Problem) -> Self {
        let mut error = Self::from(problem);
        error.0.key = key.written();
        error.0.line = key.offset_in(text).map(|offset| line_at(text, offset).0);
        error
    }

    pub(super) fn syntax(text: &str, error: &toml::de::Error) -> Self {
        let (number, line) = line_at(text, error.span().map_or(0, |span| span.start));
        let remedy = if line.contains(|c: char| c.is_whitespace() && !c.is_ascii()) {
            "this line has a no-break or other unusual space; type a plain one"
        } else if line.starts_with("{\"") {
            "this is JSON; if it is a usage log, give it with --replay"
        } else if line.starts_with("```") {
            "remove the Markdown fence"
        } else {
            "write `key = value`, with text and durations in straight quotes"
        };
        let mut located = Self::from(Problem::Syntax(error.message().to_owned(), remedy));
        located.0.key = line.split_once('=').map(|(key, _)| key.trim().to_owned());
        located.on_line(number)
    }

    pub(super) fn mismatch(
        text: &str,
        error: &serde_path_to_error::Error<toml::de::Error>,
    ) -> Self {
        let is_known = |step: &&Segment| !matches!(step, Segment::Unknown);
        let key = Key(error.path().iter().take_while(is_known).cloned().collect());
        let problem = if key.0.len() == 1 && text.parse::<quotalane::Config>().is_ok() {
            Problem::IsConfig
        } else {
            Problem::Mismatch(reworded(error.inner()))
        };
        Self::at(text, &key, problem)
    }

    /// An error in the config that stands at `span`, with its line counted in the scenario.
    pub(super) fn in_config(text: &str, span: Range<usize>, error: &ConfigError) -> Self {
        let (first, _) = line_at(text, span.start);
        let written = text.get(span).unwrap_or_default();
        // TOML drops a line break that follows the opening quotes.
        let dropped = usize::from(written.get(3..4) == Some("\n"));
        let within = error.line().map_or(0, |line| line - 1 + dropped);
        let within = within.min(written.matches('\n').count());
        Self::from(Problem::Mismatch(without_line(error))).on_line(first + within)
    }

    fn on_line(mut self, line: usize) -> Self {
        self.0.line = Some(line);
        self
    }

    pub(super) fn in_file(mut self, file: Option<String>) -> Self {
        self.0.file = file;
        self
    }
}

/// Puts serde's message in the words of TOML.
fn reworded(error: &toml::de::Error) -> String {
    let message = error.message();
    if let Some(key) = message.strip_prefix("missing field ") {
        return format!("{key} is missing; add it");
    }
    if message.starts_with("wanted exactly 1 element") {
        return "give exactly one of `poisson`, `workers`, `burst` and `bursty`".to_owned();
    }
    message
        .replace("unknown field", "unknown key")
        .replace("unknown variant", "unknown name")
        .replace("expected u16", "expected a whole number from 0 to 65535")
        .replace(
            "expected u32",
            "expected a whole number from 0 to 4 billion",
        )
        .replace("expected u64", "expected a whole number from 0 up")
        .replace("a nonzero u32", "a whole number from 1 to 4 billion")
        .replace("expected f64", "expected a number")
        .replace("expected a sequence", "expected an array")
        .replace("struct Latency", r#"{ min = "1s", max = "2s" }"#)
}

/// A config's own line numbers mean nothing in a scenario.
pub(super) fn without_line(error: &ConfigError) -> String {
    let message = error.to_string();
    let line = format!("line {}", error.line().unwrap_or_default());
    let rest = message.strip_prefix(&line).unwrap_or(&message);
    rest.trim_start_matches([',', ':', ' ']).to_owned()
}

impl From<FileError> for ScenarioError {
    fn from(error: FileError) -> Self {
        match error {
            FileError::Io(error) => Problem::Unreadable(error).into(),
            FileError::TooLarge => Problem::TooLarge.into(),
            FileError::Compressed => Problem::Encoding.into(),
            FileError::Encoding { line, .. } => Self::from(Problem::Encoding).on_line(line),
        }
    }
}

impl From<Problem> for ScenarioError {
    fn from(problem: Problem) -> Self {
        Self(Box::new(problem.into()))
    }
}
