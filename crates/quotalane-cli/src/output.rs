//! Printing that, unlike `println!`, survives a closed pipe.

use std::fmt::Display;
use std::io::{self, BufWriter, ErrorKind, Write};

use anyhow::Context;

/// Writes to standard output. A reader that has seen enough, as `head` does, is no failure.
pub(crate) fn print(text: impl Display) -> anyhow::Result<()> {
    let mut stdout = BufWriter::new(io::stdout().lock());
    match write!(stdout, "{text}").and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to standard output"),
    }
}

/// Writes a line to standard error.
pub(crate) fn report(level: &str, message: impl Display) {
    // There is nowhere left to report a failure to report.
    let _ = writeln!(io::stderr(), "{level}: {message}");
}

pub(crate) fn warn(message: impl Display) {
    report("warning", message);
}

pub(crate) fn inform(message: impl Display) {
    report("info", message);
}
