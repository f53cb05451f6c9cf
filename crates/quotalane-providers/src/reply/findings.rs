//! What a reply's JSON says about usage, errors and its own end.
//!
//! Values count only at their exact paths, so nothing that a model writes can pass for them.

use std::mem;

use jiff::Timestamp;
use quotalane_core::{Failure, Tokens, Usage};

use super::counts::Counts;
use crate::failure::{Report, classify_in_band};
use crate::json::{Listener, Token};
use crate::route::Dialect;

/// One JSON object of a reply: an event's data, an item of a streamed array, or the whole reply.
#[derive(Default)]
#[expect(clippy::struct_excessive_bools, reason = "independent observations")]
struct Record {
    has_counts: bool,
    has_choices: bool,
    is_error: bool,
    is_last: bool,
    report: Report,
}

/// Gemini has no last event. Its stream is over when each candidate has finished.
#[derive(Default)]
struct Candidates {
    /// One bit for each index.
    started: u64,
    finished: u64,
    /// The index of the one being read, and whether it has finished.
    current: Option<(u64, bool)>,
}

impl Candidates {
    fn close_current(&mut self) {
        if let Some((index, has_finished)) = self.current.take() {
            let bit = 1 << index.min(63);
            self.started |= bit;
            self.finished |= if has_finished { bit } else { 0 };
        }
    }

    fn have_finished(&self) -> bool {
        self.started != 0 && self.started == self.finished
    }
}

pub(super) struct Findings {
    dialect: Dialect,
    now: Timestamp,
    counts: Counts,
    pub(super) failure: Option<Failure>,
    pub(super) has_ended: bool,
    has_finish_reason: bool,
    record: Record,
    candidates: Candidates,
    /// Whether all of this event's records hold only usage. `None` before the first.
    is_usage_event: Option<bool>,
}

impl Findings {
    pub(super) fn new(dialect: Dialect, now: Timestamp) -> Self {
        Self {
            dialect,
            now,
            counts: Counts::default(),
            failure: None,
            has_ended: false,
            has_finish_reason: false,
            record: Record::default(),
            candidates: Candidates::default(),
            is_usage_event: None,
        }
    }

    pub(super) fn usage(&self) -> Option<Usage> {
        let usage = self.counts.usage(self.dialect);
        (usage != Usage::default()).then_some(usage)
    }

    pub(super) fn has_finish_reason(&self) -> bool {
        self.has_finish_reason || self.candidates.have_finished()
    }

    /// The event's name says that it is an error, whatever its data looks like.
    pub(super) fn expect_error(&mut self) {
        self.record.is_error = true;
    }

    /// Returns whether the event held usage and nothing else.
    pub(super) fn end_event(&mut self) -> bool {
        // What is left here was cut short or was not JSON.
        let unfinished = mem::take(&mut self.record);
        self.note_failure(&unfinished);
        let is_usage = self.is_usage_event.take() == Some(true);
        is_usage && !unfinished.has_choices && !unfinished.is_error
    }

    fn note_failure(&mut self, record: &Record) {
        if record.is_error && self.failure.is_none() {
            self.failure = Some(classify_in_band(self.dialect, &record.report, self.now));
        }
    }

    fn other_value(&mut self, path: &[u8], token: Token<'_>) {
        let record = &mut self.record;
        match (path, token) {
            (b"", Token::Literal(b"DONE")) => {
                self.has_ended = true;
                self.is_usage_event = Some(false);
            }
            (
                b".type",
                Token::Text(b"message_stop" | b"response.completed" | b"response.incomplete"),
            )
            | (b".promptFeedback.blockReason", Token::Text(_)) => record.is_last = true,
            (b".type", Token::Text(b"response.failed")) => {
                record.is_last = true;
                record.is_error = true;
            }
            (b".type" | b".object" | b".choices[].finish_reason", Token::Text(b"error")) => {
                record.is_error = true;
            }
            (b".choices[].finish_reason", Token::Text([_, ..])) => self.has_finish_reason = true,
            // The fields of an error that is flat, if this turns out to be one.
            (b".code" | b".message", _) => record.report.record(path, token),
            (b".choices[]", _) => record.has_choices = true,
            (b".candidates[]", _) => {
                self.candidates.close_current();
                self.candidates.current = Some((0, false));
            }
            _ => match (path, token, &mut self.candidates.current) {
                (b".candidates[].index", _, Some((index, _))) => {
                    *index = token.count().unwrap_or(0);
                }
                (b".candidates[].finishReason", Token::Text([_, ..]), Some((_, has_finished))) => {
                    *has_finished = true;
                }
                _ => {}
            },
        }
    }
}

impl Listener for Findings {
    fn wants(&self, path: &[u8]) -> bool {
        matches!(
            path,
            b"" | b".type"
                | b".object"
                | b".code"
                | b".message"
                | b".response"
                | b".x_groq"
                | b".choices"
                | b".choices[]"
                | b".choices[].finish_reason"
                | b".candidates"
                | b".candidates[]"
                | b".candidates[].index"
                | b".candidates[].finishReason"
                | b".promptFeedback"
                | b".promptFeedback.blockReason"
                | b".predictions"
                | b".predictions[]"
                | b".predictions[].embeddings"
        ) || usage_path(path).is_some()
            || error_path(path).is_some()
    }

    fn value(&mut self, path: &[u8], token: Token<'_>) {
        if let Some(path) = usage_path(path) {
            if let Some(count) = token.count() {
                self.record.has_counts = true;
                self.counts.record(self.dialect, path, Tokens(count));
            }
        } else if let Some(path) = error_path(path) {
            // Hosts write "no error" as null, as false, or as an object with blank fields.
            self.record.is_error |= !matches!(
                token,
                Token::Container | Token::Text(b"") | Token::Literal(b"null" | b"false" | b"0")
            );
            self.record.report.record(path, token);
        } else {
            self.other_value(path, token);
        }
    }

    fn end_record(&mut self) {
        let record = mem::take(&mut self.record);
        self.note_failure(&record);
        self.candidates.close_current();
        // Gemini's final counts come with the last finish, or after it.
        self.has_ended |= record.is_last || (record.has_counts && self.candidates.have_finished());

        let is_usage = record.has_counts && !record.has_choices && !record.is_error;
        self.is_usage_event = Some(is_usage && self.is_usage_event != Some(false));
    }
}

/// The path from the usage object on, if `path` leads into one.
fn usage_path(path: &[u8]) -> Option<&[u8]> {
    let path = unwrapped(path, [b".response", b".message", b".x_groq"]);
    (path.starts_with(b".usage") || path.starts_with(b".predictions[].embeddings.statistics"))
        .then_some(path)
}

/// The path within the error object, if `path` leads into one.
fn error_path(path: &[u8]) -> Option<&[u8]> {
    unwrapped(path, [b".response", b".choices[]", b".x_groq"])
        .strip_prefix(b".error")
        .filter(|rest| matches!(rest, [] | [b'.', ..]))
}

fn unwrapped<'a>(path: &'a [u8], wrappers: [&[u8]; 3]) -> &'a [u8] {
    let inner = wrappers.iter().find_map(|name| path.strip_prefix(*name));
    inner.unwrap_or(path)
}
