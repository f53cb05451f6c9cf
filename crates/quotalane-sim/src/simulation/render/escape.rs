//! Keeps users' text as text, wherever it is shown.

/// For a terminal: what could move the cursor or reorder the line is spelt out.
pub(crate) fn plain(text: &str) -> String {
    text.chars().map(visible).collect()
}

/// For HTML and SVG, in content or in a quoted attribute.
pub(super) fn markup(text: &str) -> String {
    let escape = |c| match c {
        '&' | '<' | '>' | '"' | '\'' => format!("&#{};", u32::from(c)),
        '\n' | '\t' => " ".to_owned(),
        _ => visible(c),
    };
    text.chars().map(escape).collect()
}

/// For a cell of a Markdown table.
pub(super) fn markdown(text: &str) -> String {
    let escape = |c| match c {
        '\\' | '`' | '*' | '_' | '[' | ']' | '<' | '>' | '|' | '&' | '~' => format!("\\{c}"),
        _ => visible(c),
    };
    text.chars().map(escape).collect()
}

fn visible(c: char) -> String {
    let reorders = matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let is_not_xml = matches!(c, '\u{fffe}' | '\u{ffff}');
    if c.is_control() || reorders || is_not_xml {
        return c.escape_default().to_string();
    }
    c.to_string()
}
