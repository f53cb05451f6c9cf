//! Lines cells up, and keeps them from acting on a terminal.

use std::fmt::{self, Formatter};

use quotalane_config::Columns;

/// Escapes control characters, and those that are invisible or reorder the text around them.
pub(crate) fn inert(text: &str) -> String {
    text.escape_debug().to_string()
}

pub(crate) fn percent(share: f64) -> String {
    format!("{:.0}%", share * 100.0)
}

/// The first `names` columns go to the left, and the figures after them to the right.
pub(crate) fn write<const N: usize>(
    f: &mut Formatter<'_>,
    names: usize,
    headings: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> fmt::Result {
    let mut lines = vec![headings.map(str::to_owned)];
    lines.extend(rows.map(|row| row.map(|cell| inert(&cell))));
    if lines.len() == 1 {
        return Ok(());
    }
    let (indent, gap) = (2, 2);
    Columns { indent, gap, names }.write(f, &lines)
}
