//! Measures how deeply a JSON text nests. Whether it is JSON at all is judged later.

use memchr::memchr2;

pub(crate) fn is_deeper_than(mut json: &[u8], limit: usize) -> bool {
    let mut depth = 0_usize;
    while let [byte, rest @ ..] = json {
        json = rest;
        match byte {
            b'[' | b'{' if depth == limit => return true,
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            b'"' => json = after_string(json).unwrap_or_default(),
            _ => {}
        }
    }
    false
}

fn after_string(mut text: &[u8]) -> Option<&[u8]> {
    loop {
        match text.get(memchr2(b'"', b'\\', text)?..)? {
            [b'"', rest @ ..] => return Some(rest),
            escape => text = escape.get(2..)?,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn brackets_count_only_outside_strings() {
        let json = br#"{"a":[["[[\"[[","\\"],[]],"b":{}}"#;

        assert!(is_deeper_than(json, 2));
        assert!(!is_deeper_than(json, 3));
        assert!(!is_deeper_than(br#"]]["\"#, 1));
    }
}
