//! Keeps users' text as text, wherever it is shown.

use std::fmt::{self, Display, Write};

/// For a terminal: what could move the cursor or reorder the line is spelt out.
pub(in crate::simulation) struct Plain<'a>(pub(in crate::simulation) &'a str);

/// For HTML and SVG, in content or in a quoted attribute.
pub(super) struct Markup<'a>(pub(super) &'a str);

/// For a cell of a Markdown table.
pub(super) struct Markdown<'a>(pub(super) &'a str);

impl Display for Plain<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| write_visibly(f, c))
    }
}

impl Display for Markup<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c {
            '&' | '<' | '>' | '"' | '\'' => write!(f, "&#{};", u32::from(c)),
            '\n' | '\t' => f.write_char(' '),
            _ => write_visibly(f, c),
        })
    }
}

impl Display for Markdown<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c {
            '\\' | '`' | '*' | '_' | '[' | ']' | '<' | '>' | '|' | '&' | '~' => write!(f, "\\{c}"),
            _ => write_visibly(f, c),
        })
    }
}

fn write_visibly(f: &mut fmt::Formatter<'_>, c: char) -> fmt::Result {
    let reorders = matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let is_not_xml = matches!(c, '\u{fffe}' | '\u{ffff}');
    if c.is_control() || reorders || is_not_xml {
        write!(f, "{}", c.escape_default())
    } else {
        f.write_char(c)
    }
}
