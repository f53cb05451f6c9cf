//! The config file.

use quotalane::Config;

/// A config is refused with a message that a terminal shows as text, or else can be printed. Says
/// whether it was accepted.
pub fn check(file: &[u8]) -> bool {
    let parsed = String::from_utf8_lossy(file).parse::<Config>();
    let shown = match &parsed {
        Ok(config) => format!("{config}{:?}", config.warnings()),
        Err(error) => error.to_string(),
    };
    assert!(!shown.is_empty());
    assert!(!shown.contains(|it: char| it.is_control() && it != '\n'));
    parsed.is_ok()
}
