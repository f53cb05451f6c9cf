//! The bounded queue between calls and the thread that writes the usage log.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::time::Duration;
use std::{io, thread};

use super::Record;
use super::writer::Writer;
use crate::error::Error;

const MAX_QUEUED: usize = 32_768;
/// Between two writes. Calls that end within it don't pay for waking the thread.
const PAUSE: Duration = Duration::from_millis(10);
/// A disk that hangs must not hang the shutdown.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(5);

/// The calls' end, which takes no lock. When it is dropped, the thread writes what is left and ends.
pub(crate) struct Log {
    queue: SyncSender<Entry>,
    /// Records that found no room, until the thread has taken note.
    dropped: Arc<AtomicU64>,
}

enum Entry {
    Record(Box<Record>),
    /// It is dropped once all before it are written.
    Flush(SyncSender<()>),
}

impl Log {
    pub(crate) async fn open(path: PathBuf) -> Result<Self, Error> {
        let opening = {
            let path = path.clone();
            tokio::task::spawn_blocking(move || Self::start(&path))
        };
        let opened = opening.await.map_err(Error::of_task)?;
        opened.map_err(|cause| Error::UsageLog {
            path,
            cause: Arc::new(cause),
        })
    }

    fn start(path: &Path) -> io::Result<Self> {
        let writer = Writer::new(path)?;
        let (log, entries) = Self::new();
        let dropped = Arc::clone(&log.dropped);
        let thread = thread::Builder::new().name("quotalane-usage".to_owned());
        thread.spawn(move || serve(&entries, &dropped, writer))?;
        Ok(log)
    }

    fn new() -> (Self, Receiver<Entry>) {
        let ((queue, entries), dropped) = (sync_channel(MAX_QUEUED), Arc::default());
        (Self { queue, dropped }, entries)
    }

    pub(crate) fn append(&self, record: Record) {
        let entry = Entry::Record(Box::new(record));
        if self.queue.try_send(entry).is_err() {
            self.dropped.fetch_add(1, Ordering::Relaxed);
        }
    }

    /// Returns once all that was appended has been handed to the operating system.
    pub(super) async fn flush(&self) {
        let queue = self.queue.clone();
        let flushing = tokio::task::spawn_blocking(move || {
            let (written, on_written) = sync_channel(0);
            // A full queue is waited for as long as the write is.
            for _ in 0..FLUSH_TIMEOUT.as_millis() / PAUSE.as_millis() {
                if queue.try_send(Entry::Flush(written.clone())).is_ok() {
                    drop(written);
                    return on_written.recv_timeout(FLUSH_TIMEOUT)
                        != Err(RecvTimeoutError::Timeout);
                }
                thread::park_timeout(PAUSE);
            }
            false
        });
        if flushing.await.is_ok_and(|is_written| !is_written) {
            tracing::warn!(target: "quotalane", "gave up waiting for the usage log to be written");
        }
    }
}

fn serve(entries: &Receiver<Entry>, dropped: &AtomicU64, mut writer: Writer) {
    while let Ok(first) = entries.recv() {
        let (mut records, mut flushes) = (Vec::new(), Vec::new());
        for entry in std::iter::once(first).chain(entries.try_iter().take(MAX_QUEUED)) {
            match entry {
                Entry::Record(record) => records.push(record),
                Entry::Flush(written) => flushes.push(written),
            }
        }
        let is_busy = records.len() > MAX_QUEUED / 8;
        let records = records.into_iter().map(|it| *it);
        writer.write(records, dropped.swap(0, Ordering::Relaxed));
        drop(flushes);
        if !is_busy {
            thread::park_timeout(PAUSE);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::usage::Reader;

    const LINE: &str = r#"{"asked_at":"2026-01-15T00:00:00Z","runtime":"r","call":1,"attempt":1,
        "model":"m","lane":"l","estimated":{"input_tokens":0},"waited_ms":0,"outcome":"dropped",
        "reserved":{"requests":1,"tokens":0,"input_tokens":0,"output_tokens":0},
        "charged":{"requests":1,"tokens":0,"input_tokens":0,"output_tokens":0}}"#;

    #[test]
    fn a_stalled_writer_costs_records_and_the_log_says_how_many() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let record: Record = serde_json::from_str(LINE).unwrap();
        let (log, entries) = Log::new();
        let dropped = Arc::clone(&log.dropped);

        for _ in 0..MAX_QUEUED + 3 {
            log.append(record.clone());
        }
        drop(log);
        serve(&entries, &dropped, Writer::new(file.path()).unwrap());

        let mut reader = Reader::open(file.path()).unwrap();
        assert_eq!(reader.by_ref().map(Result::unwrap).count(), MAX_QUEUED);
        assert_eq!(reader.omissions().lost, 3);
    }
}
