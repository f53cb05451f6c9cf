//! The report's tables, and their three forms.

use std::{fmt, iter};

use quotalane_config::Columns;

use super::escape::{Markdown, Markup, Plain};
use super::headline;
use super::units::{Count, Millis, Percent};
use crate::simulation::{Figures, Group, ModelUse, Report, Run};

/// More tenants than this are left to the JSON.
const MOST_TENANTS: usize = 12;

pub(super) struct Table {
    /// How many columns at the left hold names. The others hold numbers.
    name_columns: usize,
    header: Vec<String>,
    rows: Vec<Vec<String>>,
}

/// A column of counts. One that is not `always` there is left out where all of it is zero.
struct Counter {
    title: &'static str,
    always: bool,
    of: fn(&Figures) -> u64,
}

const COUNTERS: [Counter; 5] = [
    Counter::new("429s", true, |it| it.rate_limited),
    Counter::new("503s", false, |it| it.overloaded),
    Counter::new("Served", true, |it| it.served),
    Counter::new("Failed", true, |it| it.failed),
    Counter::new("Waiting", false, |it| it.waiting),
];

impl Counter {
    const fn new(title: &'static str, always: bool, of: fn(&Figures) -> u64) -> Self {
        Self { title, always, of }
    }

    fn shown(report: &Report) -> impl Iterator<Item = &'static Self> {
        let has_any = |it: &Self| report.runs.iter().any(|run| (it.of)(&run.total) > 0);
        COUNTERS.iter().filter(move |it| it.always || has_any(it))
    }
}

impl Table {
    /// The headline figures.
    pub(super) fn by_policy(report: &Report) -> Self {
        let row = |run| headline::row(report, run).into_iter().unzip();
        let (mut headers, rows): (Vec<_>, _) = report.runs.iter().map(row).unzip();
        Self {
            name_columns: 1,
            header: headers.pop().unwrap_or_else(|| vec!["Policy".to_owned()]),
            rows,
        }
    }

    /// By lane, by tenant if there are a few, by model if there are several, and failures by cause.
    pub(super) fn details(report: &Report) -> Vec<Self> {
        let quota = |run: &Run, index: usize, _: &Figures| match index {
            0 => Percent(run.quota_used).to_string(),
            _ => String::new(),
        };
        let mut tables = vec![Self::by_group(
            report,
            "Lane",
            |run| &run.lanes,
            "Quota used",
            quota,
        )];
        let tenants = report.runs.first().map_or(0, |run| run.tenants.len());
        if (1..=MOST_TENANTS).contains(&tenants) {
            tables.push(Self::by_group(
                report,
                "Tenant",
                |run| &run.tenants,
                "Tokens",
                |_, _, it| Count(it.tokens).to_string(),
            ));
        }
        if report.runs.iter().any(|run| run.models.len() > 1) {
            tables.push(Self::by_model(report));
        }
        if report.runs.iter().any(|run| run.unseen_served.is_some()) {
            tables.push(Self::of_unseen_consumer(report));
        }
        if report.runs.iter().any(|run| run.total.failed > 0) {
            tables.push(Self::by_cause(report));
        }
        tables
    }

    /// Each run's `rows`, with its policy before the first of them. A row begins with a name.
    fn by_run(report: &Report, titles: &[&str], rows: impl Fn(&Run) -> Vec<Vec<String>>) -> Self {
        let with_policy = |run: &Run| {
            let policies = iter::once(run.policy.to_string()).chain(iter::repeat(String::new()));
            (policies.zip(rows(run))).map(|(policy, row)| [vec![policy], row].concat())
        };
        let header = ["Policy"].iter().chain(titles);
        Self {
            name_columns: 2,
            header: header.map(ToString::to_string).collect(),
            rows: report.runs.iter().flat_map(with_policy).collect(),
        }
    }

    fn by_cause(report: &Report) -> Self {
        let row = |(cause, count): (&&str, &u64)| vec![cause.to_string(), Count(count).to_string()];
        Self::by_run(report, &["Cause", "Failed"], |run| {
            run.total.failures.iter().map(row).collect()
        })
    }

    fn by_model(report: &Report) -> Self {
        let row = |it: &ModelUse| {
            let counts = [it.rate_limited, it.overloaded, it.served, it.tokens];
            let counts = counts.map(|count| Count(count).to_string());
            iter::once(it.name.clone()).chain(counts).collect()
        };
        let titles = ["Model", "429s", "503s", "Served", "Tokens"];
        Self::by_run(report, &titles, |run| run.models.iter().map(row).collect())
    }

    fn of_unseen_consumer(report: &Report) -> Self {
        let row = |run: &Run| {
            let served = Percent(run.unseen_served);
            vec![run.policy.to_string(), served.to_string()]
        };
        Self {
            name_columns: 1,
            header: ["Policy", headline::UNSEEN].map(str::to_owned).into(),
            rows: report.runs.iter().map(row).collect(),
        }
    }

    fn by_group(
        report: &Report,
        group_title: &str,
        groups: fn(&Run) -> &[Group],
        last_title: &str,
        last: impl Fn(&Run, usize, &Figures) -> String,
    ) -> Self {
        let mut titles = vec![group_title];
        titles.extend(Counter::shown(report).map(|it| it.title));
        titles.extend(["Wait p50", "p99", "max", last_title]);
        Self::by_run(report, &titles, |run| {
            let row = |(index, Group { name, figures }): (usize, &Group)| {
                let mut row = vec![name.clone()];
                row.extend(Counter::shown(report).map(|it| Count((it.of)(figures)).to_string()));
                let waits = [
                    figures.wait.p50_ms,
                    figures.wait.p99_ms,
                    figures.wait.max_ms,
                ];
                row.extend(waits.map(|it| Millis(it).to_string()));
                row.push(last(run, index, figures));
                row
            };
            groups(run).iter().enumerate().map(row).collect()
        })
    }

    pub(super) fn write_text(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let plain = |row: &Vec<String>| row.iter().map(|it| Plain(it).to_string()).collect();
        let lines: Vec<Vec<String>> = [&self.header]
            .into_iter()
            .chain(&self.rows)
            .map(plain)
            .collect();
        let columns = Columns {
            indent: 0,
            gap: 2,
            names: self.name_columns,
        };
        columns.write(f, &lines)
    }

    pub(super) fn write_markdown(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let write_row = |f: &mut fmt::Formatter<'_>, row: &[String]| {
            (row.iter()).try_for_each(|cell| write!(f, "| {} ", Markdown(cell)))?;
            writeln!(f, "|")
        };
        write_row(f, &self.header)?;
        let names = "|---".repeat(self.name_columns);
        let numbers = "|--:".repeat(self.header.len() - self.name_columns);
        writeln!(f, "{names}{numbers}|")?;
        self.rows.iter().try_for_each(|row| write_row(f, row))
    }

    pub(super) fn write_html(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let write_row = |f: &mut fmt::Formatter<'_>, row: &[String], tag: &str| {
            let continues = row.first().is_some_and(String::is_empty);
            f.write_str(if continues {
                r#"<tr class="more">"#
            } else {
                "<tr>"
            })?;
            for (column, cell) in row.iter().enumerate() {
                let class = if column < self.name_columns {
                    "name"
                } else {
                    "number"
                };
                write!(f, r#"<{tag} class="{class}">{}</{tag}>"#, Markup(cell))?;
            }
            writeln!(f, "</tr>")
        };
        f.write_str(r#"<div class="scrolls"><table><thead>"#)?;
        write_row(f, &self.header, "th")?;
        f.write_str("</thead><tbody>")?;
        (self.rows.iter()).try_for_each(|row| write_row(f, row, "td"))?;
        writeln!(f, "</tbody></table></div>")
    }
}
