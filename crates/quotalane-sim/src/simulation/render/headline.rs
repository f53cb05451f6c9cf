//! Chooses the columns of the short table, by what a report has to tell.

use std::fmt::Display;

use super::units::{Count, Millis, Percent};
use crate::simulation::{Report, Run};

pub(super) const UNSEEN: &str = "Unseen consumer served";

/// Tenants or models get columns of their own if there are this many to compare.
const FEW: std::ops::RangeInclusive<usize> = 2..=3;

pub(super) struct Column {
    pub(super) title: String,
    cell: Box<dyn Fn(&Run) -> String>,
}

impl Column {
    fn new<T: Display>(title: impl Into<String>, cell: impl Fn(&Run) -> T + 'static) -> Self {
        Self {
            title: title.into(),
            cell: Box::new(move |run| cell(run).to_string()),
        }
    }

    pub(super) fn cell(&self, run: &Run) -> String {
        (self.cell)(run)
    }
}

/// All runs of a report have the same lanes, tenants and models, in the same order.
pub(super) fn columns(report: &Report) -> Vec<Column> {
    let mut columns = vec![
        Column::new("Policy", |run| run.policy),
        Column::new("Provider 429s", |run| Count(run.total.rate_limited)),
    ];
    let Some(first) = report.runs.first() else {
        return columns;
    };
    if report.runs.iter().any(|run| run.total.overloaded > 0) {
        columns.push(Column::new("503s", |run| Count(run.total.overloaded)));
    }
    columns.push(Column::new("Failed calls", |run| Count(run.total.failed)));
    let compares_tenants = FEW.contains(&first.tenants.len());
    if !compares_tenants || first.lanes.len() > 1 {
        columns.extend(first.lanes.iter().enumerate().map(|(index, lane)| {
            let wait = move |run: &Run| Millis(run.lanes[index].figures.wait.p99_ms);
            Column::new(format!("p99 wait, {}", lane.name), wait)
        }));
    }
    if compares_tenants {
        columns.extend(of_tenants(first));
    }
    if FEW.contains(&first.models.len()) {
        columns.extend(first.models.iter().enumerate().map(|(index, model)| {
            let served = move |run: &Run| Count(run.models[index].served);
            Column::new(format!("Served by {}", model.name), served)
        }));
    }
    columns.push(Column::new("Quota used", |run| Percent(run.quota_used)));
    if report.runs.iter().any(|run| run.unseen_served.is_some()) {
        columns.push(Column::new(UNSEEN, |run| Percent(run.unseen_served)));
    }
    columns
}

fn of_tenants(first: &Run) -> impl Iterator<Item = Column> {
    let tenants = || first.tenants.iter().enumerate();
    let waits = tenants().map(|(index, tenant)| {
        let wait = move |run: &Run| Millis(run.tenants[index].figures.wait.p99_ms);
        Column::new(format!("p99 wait, {}", tenant.name), wait)
    });
    let shares = tenants().map(|(index, tenant)| {
        Column::new(format!("Tokens, {}", tenant.name), move |run| {
            let (own, all) = (run.tenants[index].figures.tokens, run.total.tokens);
            Percent((all > 0).then(|| own as f64 / all as f64))
        })
    });
    waits.chain(shares)
}
