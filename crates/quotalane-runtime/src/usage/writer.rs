//! Appends lines to the usage log. It blocks.
//!
//! The file is opened anew for each batch, so it may be renamed, truncated or deleted at any time.

use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::mem;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::Record;
use super::record::{Gap, Header, Kind, VERSION};
use crate::telemetry::metrics::count_lost_records;

pub(super) struct Writer {
    path: PathBuf,
    /// Records that were lost, and that the log does not yet say were.
    unmarked: u64,
    has_warned_of_drops: bool,
    is_failing: bool,
}

#[derive(Serialize)]
struct Line<T> {
    #[serde(flatten)]
    header: Header,
    #[serde(flatten)]
    body: T,
}

impl Writer {
    pub(super) fn new(path: &Path) -> io::Result<Self> {
        let writer = Self {
            // The process may change its directory.
            path: std::path::absolute(path)?,
            unmarked: 0,
            has_warned_of_drops: false,
            is_failing: false,
        };
        writer.open()?;
        Ok(writer)
    }

    /// `dropped` more records found no room in the queue.
    pub(super) fn write(&mut self, records: impl ExactSizeIterator<Item = Record>, dropped: u64) {
        if dropped > 0 {
            self.note_drops(dropped);
        }
        let (count, lost) = (records.len(), self.unmarked);
        let mut text = Vec::new();
        if lost > 0 {
            push_line(&mut text, Kind::Gap, Gap { lost });
        }
        for record in records {
            push_line(&mut text, Kind::Attempt, record);
        }
        if text.is_empty() {
            return;
        }
        let mut rest = &text[..];
        let written = self.open().and_then(|file| write_all(file, &mut rest));
        let unwritten = rest.split_inclusive(|byte| *byte == b'\n').count();
        // The mark is the first line.
        if unwritten <= count {
            self.unmarked = 0;
        }
        match written {
            Ok(()) => self.is_failing = false,
            Err(error) => self.note_failure(unwritten.min(count) as u64, &error),
        }
    }

    /// Opens the file at the start of a line, even if a crash tore the last one.
    fn open(&self) -> io::Result<File> {
        let mut file = (OpenOptions::new().append(true).create(true)).open(&self.path)?;
        let metadata = file.metadata()?;
        // If the end cannot be read, a blank line does no harm.
        if metadata.is_file() && metadata.len() > 0 && last_byte(&self.path).ok() != Some(b'\n') {
            file.write_all(b"\n")?;
        }
        Ok(file)
    }

    fn note_drops(&mut self, dropped: u64) {
        self.unmarked += dropped;
        count_lost_records("queue_full", dropped);
        if !mem::replace(&mut self.has_warned_of_drops, true) {
            let path = self.path.display();
            tracing::warn!(target: "quotalane", %path, "the usage log is behind, and drops records");
        }
    }

    fn note_failure(&mut self, lost: u64, error: &io::Error) {
        self.unmarked += lost;
        count_lost_records("write_error", lost);
        if !mem::replace(&mut self.is_failing, true) {
            let path = self.path.display();
            tracing::warn!(target: "quotalane", %path, %error, "cannot write the usage log");
        }
    }
}

fn push_line(text: &mut Vec<u8>, kind: Kind, body: impl Serialize) {
    let header = Header {
        version: VERSION,
        kind,
    };
    // Plain structs into memory cannot fail. If one did, a reader would count a damaged line.
    let _ = serde_json::to_writer(&mut *text, &Line { header, body });
    text.push(b'\n');
}

fn last_byte(path: &Path) -> io::Result<u8> {
    let (mut file, mut last) = (File::open(path)?, [0]);
    file.seek(SeekFrom::End(-1))?;
    file.read_exact(&mut last)?;
    Ok(last[0])
}

/// Unlike [`Write::write_all`], it leaves in `rest` what a full disk did not take.
fn write_all(mut file: File, rest: &mut &[u8]) -> io::Result<()> {
    while !rest.is_empty() {
        match file.write(rest) {
            Ok(0) => return Err(ErrorKind::WriteZero.into()),
            Ok(written) => *rest = &rest[written..],
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
