//! Keeps users' text from acting on a terminal or a spreadsheet.

use std::fmt::{self, Write};

/// Characters that move the cursor, or reorder the text around them.
pub(crate) fn is_active(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// A name for a table. It is quoted if it could be misread, or taken for a row such as `(total)`.
pub(super) fn cell(name: &str) -> String {
    let is_plain =
        name.starts_with(char::is_alphanumeric) && name.trim() == name && !name.contains(is_active);
    if is_plain {
        name.to_owned()
    } else {
        format!("{name:?}")
    }
}

/// A name for CSV. Spreadsheets run a cell that starts like a formula, even in quotes.
pub(super) fn field(name: &str) -> String {
    const FORMULA: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];
    let mut field = String::new();
    let mut starts_cell = true;
    for c in name.chars() {
        if starts_cell && FORMULA.contains(&c) {
            field.push('\'');
        }
        if is_active(c) {
            field.extend(c.escape_default());
        } else {
            field.push(c);
        }
        // In many locales a spreadsheet splits at semicolons, whatever the file meant.
        starts_cell = c == ';' || (starts_cell && (c.is_whitespace() || c == '"'));
    }
    field
}

/// Writes JSON as one line, in which no text can act on a terminal.
/// A tab or a line break can only be a space between values, as strings have theirs escaped.
pub(crate) fn write_json_line(out: &mut impl Write, json: &str) -> fmt::Result {
    for c in json.chars() {
        match c {
            '\t' | '\n' | '\r' => out.write_char(' ')?,
            _ if is_active(c) => write!(out, "\\u{:04x}", u32::from(c))?,
            _ => out.write_char(c)?,
        }
    }
    out.write_char('\n')
}

/// The same for indented JSON.
pub(crate) fn pretty_json(value: &impl serde::Serialize) -> anyhow::Result<String> {
    let mut json = String::new();
    for line in serde_json::to_string_pretty(value)?.lines() {
        write_json_line(&mut json, line)?;
    }
    Ok(json)
}
