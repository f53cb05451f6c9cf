//! The report as JSON, with every name exact.

use quotalane::usage::Report;

use super::{Omitted, text};

#[derive(serde::Serialize)]
struct Document<'a> {
    #[serde(flatten)]
    report: &'a Report,
    omitted: &'a Omitted,
}

pub(super) fn render(report: &Report, omitted: &Omitted) -> anyhow::Result<String> {
    text::pretty_json(&Document { report, omitted })
}
