//! Chooses the columns of the short table, by what a report has to tell.

use super::units::{Count, Millis, Percent};
use crate::simulation::{Group, Report, Run};

pub(super) const UNSEEN: &str = "Unseen consumer served";

/// Tenants or models get columns of their own if there are this many to compare.
const FEW: std::ops::RangeInclusive<usize> = 2..=3;

/// Each column's title, and its cell for `run`. All runs of a report have the same lanes, tenants
/// and models, in the same order, and so the same titles.
pub(super) fn row(report: &Report, run: &Run) -> Vec<(String, String)> {
    let mut row = Vec::new();
    let mut add = |title: &str, cell: &dyn ToString| row.push((title.to_owned(), cell.to_string()));
    add("Policy", &run.policy);
    add("Provider 429s", &Count(run.total.rate_limited));
    if report.runs.iter().any(|run| run.total.overloaded > 0) {
        add("503s", &Count(run.total.overloaded));
    }
    add("Failed calls", &Count(run.total.failed));
    let compares_tenants = FEW.contains(&run.tenants.len());
    let lanes = (run.lanes.iter()).filter(|_| !compares_tenants || run.lanes.len() > 1);
    let tenants = || run.tenants.iter().filter(|_| compares_tenants);
    for Group { name, figures } in lanes.chain(tenants()) {
        add(&format!("p99 wait, {name}"), &Millis(figures.wait.p99_ms));
    }
    for Group { name, figures } in tenants() {
        let (own, all) = (figures.tokens, run.total.tokens);
        let share = Percent((all > 0).then(|| own as f64 / all as f64));
        add(&format!("Tokens, {name}"), &share);
    }
    if FEW.contains(&run.models.len()) {
        for model in &run.models {
            add(&format!("Served by {}", model.name), &Count(model.served));
        }
    }
    add("Quota used", &Percent(run.quota_used));
    if report.runs.iter().any(|run| run.unseen_served.is_some()) {
        add(UNSEEN, &Percent(run.unseen_served));
    }
    row
}
