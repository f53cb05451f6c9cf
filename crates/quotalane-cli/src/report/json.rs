//! The report as JSON, with every name exact.

use std::fmt::Write;

use quotalane::usage::Report;

use super::{Omitted, text};

#[derive(serde::Serialize)]
struct Document<'a> {
    #[serde(flatten)]
    report: &'a Report,
    omitted: &'a Omitted,
}

pub(super) fn render(report: &Report, omitted: &Omitted) -> anyhow::Result<String> {
    let mut json = String::new();
    // serde_json escapes only the controls below the space. The rest can only be in strings.
    for c in serde_json::to_string_pretty(&Document { report, omitted })?.chars() {
        if c != '\n' && text::is_active(c) {
            write!(json, "\\u{:04x}", u32::from(c))?;
        } else {
            json.push(c);
        }
    }
    json.push('\n');
    Ok(json)
}
