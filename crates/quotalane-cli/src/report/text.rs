//! Keeps names from the log from acting on a terminal or a spreadsheet.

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
