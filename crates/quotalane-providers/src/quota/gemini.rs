//! The quotas that Google names in a 429.

use quotalane_core::{QuotaReport, Resource};

use super::{DAY, MINUTE};
use crate::failure::{Report, Violation};

pub(crate) fn reports(error: &Report) -> Vec<QuotaReport> {
    let mut reports: Vec<_> = error.violations.iter().flat_map(read).collect();
    // Of several quotas on the same thing, the smallest binds.
    reports.sort_by_key(|report| (report.resource.as_str(), report.per, report.limit));
    reports.dedup_by_key(|report| (report.resource, report.per));
    reports
}

fn read(quota: &Violation) -> Vec<QuotaReport> {
    // Tools, caches and files have quotas too, which say nothing about the model's.
    let is_the_models = quota.mentions("Generate") || quota.mentions("EmbedContent");
    let Some(limit) = quota.limit.filter(|limit| *limit > 0 && is_the_models) else {
        return Vec::new();
    };
    let per = if quota.mentions("PerDay") {
        DAY
    } else if quota.mentions("PerMinute") {
        MINUTE
    } else {
        return Vec::new();
    };
    let report = |resource| QuotaReport::new(resource).per(per).limit(limit);
    if quota.mentions("InputToken") {
        // Gemini's plain token limits count input alone. Some may be left, only too few.
        vec![report(Resource::Tokens), report(Resource::InputTokens)]
    } else if quota.mentions("Requests") {
        vec![report(Resource::Requests).remaining(0)]
    } else {
        Vec::new()
    }
}
