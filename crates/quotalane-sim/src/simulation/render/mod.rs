//! A report as text, Markdown, a picture and a page.

mod chart;
pub(super) mod escape;
mod overview;
mod page;
mod table;
pub(super) mod units;

use std::fmt::{self, Display};

use self::escape::{markdown, plain};
use self::table::Table;
use self::units::clock;
use super::Report;

impl Report {
    /// One row per policy, as a Markdown table, and any word on headroom.
    pub fn markdown(&self) -> impl Display {
        fmt::from_fn(|f| {
            Table::by_policy(self).write_markdown(f)?;
            (self.headroom.iter()).try_for_each(|it| writeln!(f, "\n{}", markdown(&it.to_string())))
        })
    }

    /// All policies side by side, as one SVG picture.
    pub fn svg(&self) -> impl Display {
        fmt::from_fn(|f| overview::write(f, self))
    }

    /// One page with the figures and each policy's charts. It has no script and loads nothing.
    pub fn html(&self) -> impl Display {
        fmt::from_fn(|f| page::write(f, self))
    }

    /// What was run, in one line.
    fn conditions(&self) -> String {
        let warm_up = match self.warm_up_ms {
            0 => String::new(),
            warm_up => format!(" after {} of warm-up", clock(warm_up)),
        };
        let duration = clock(self.duration_ms);
        format!("{duration}{warm_up}, seed {}", self.seed)
    }

    fn limits(&self) -> impl Iterator<Item = &str> {
        let limits = self.runs.iter().take(1).flat_map(|run| &run.limits);
        limits.map(|it| it.limit.as_str())
    }
}

impl Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}: {}", plain(&self.title), self.conditions())?;
        for limit in self.limits() {
            writeln!(f, "  {}", plain(limit))?;
        }
        for table in Table::details(self) {
            writeln!(f)?;
            table.write_text(f)?;
        }
        if let Some(trial) = &self.headroom {
            writeln!(f, "\n{}", plain(&trial.to_string()))?;
        }
        Ok(())
    }
}
