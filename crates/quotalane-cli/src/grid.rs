//! Lines cells up, and keeps them from acting on a terminal.

use std::fmt::{self, Formatter};

use unicode_width::UnicodeWidthStr;

/// A longer name pushes its own row out of line, and not the whole table off the screen.
const MAX_WIDTH: usize = 48;

/// Escapes control characters, and those that are invisible or reorder the text around them.
pub(crate) fn inert(text: &str) -> String {
    text.escape_debug().to_string()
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
    let widths: [usize; N] = std::array::from_fn(|column| {
        let widths = lines.iter().map(|line| line[column].width());
        widths.max().unwrap_or(0).min(MAX_WIDTH)
    });
    for line in &lines {
        for (column, (cell, width)) in line.iter().zip(widths).enumerate() {
            let padding = width.saturating_sub(cell.width());
            if column < names {
                write!(f, "  {cell}{:padding$}", "")?;
            } else {
                write!(f, "  {:padding$}{cell}", "")?;
            }
        }
        writeln!(f)?;
    }
    Ok(())
}
