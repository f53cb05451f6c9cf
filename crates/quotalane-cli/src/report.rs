//! `quotalane report LOG...`

mod csv;
mod json;
mod table;
pub(crate) mod text;

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use quotalane::usage::{GroupBy, ReadError, Reader, ReportBuilder};

use crate::output;

/// How many of a log's models are offered when `--model` matches none.
const MAX_OFFERED_MODELS: usize = 20;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Usage logs, in any order, or `-` for standard input.
    #[arg(required = true, value_name = "LOG")]
    logs: Vec<PathBuf>,
    /// What to have a row for.
    #[arg(long, default_value = "feature")]
    by: By,
    /// Count only this model's calls.
    #[arg(long)]
    model: Option<String>,
    /// How to print the report.
    #[arg(long, default_value = "table")]
    format: Format,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum By {
    Feature,
    Tenant,
    Lane,
    #[value(alias = "prompt_version")]
    PromptVersion,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Table,
    Csv,
    Json,
}

/// What the report does not count, over all logs.
#[derive(Default, serde::Serialize)]
struct Omitted {
    damaged_lines: u64,
    newer_lines: u64,
    lost_attempts: u64,
}

struct Reading<'a> {
    args: &'a Args,
    report: ReportBuilder,
    omitted: Omitted,
    other_models: BTreeSet<String>,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<()> {
    let mut reading = Reading {
        args,
        report: ReportBuilder::new(match args.by {
            By::Feature => GroupBy::Feature,
            By::Tenant => GroupBy::Tenant,
            By::Lane => GroupBy::Lane,
            By::PromptVersion => GroupBy::PromptVersion,
        }),
        omitted: Omitted::default(),
        other_models: BTreeSet::new(),
    };
    let mut seen = BTreeSet::new();
    for path in &args.logs {
        // `usage.jsonl usage.jsonl*` would otherwise double the figures.
        if !seen.insert(path.canonicalize().unwrap_or_else(|_| path.clone())) {
            let path = path.display();
            output::report("warning", format_args!("{path}: given twice, counted once"));
            continue;
        }
        (reading.read(path)).with_context(|| path.display().to_string())?;
    }
    let report = reading.report.finish();
    if report.models.is_empty() {
        let others: Vec<_> = reading
            .other_models
            .iter()
            .map(|it| text::cell(it))
            .collect();
        match &args.model {
            Some(model) if !others.is_empty() => {
                bail!("no call to {model:?} is logged; try {}", others.join(", "));
            }
            _ => bail!("the usage logs have no attempts in them"),
        }
    }
    output::print(match args.format {
        Format::Table => table::Table(&report).to_string(),
        Format::Csv => csv::render(&report)?,
        Format::Json => json::render(&report, &reading.omitted)?,
    })
}

impl Reading<'_> {
    fn read(&mut self, path: &Path) -> anyhow::Result<()> {
        let input: Box<dyn Read> = if path == Path::new("-") {
            Box::new(io::stdin().lock())
        } else {
            Box::new(File::open(path).map_err(ReadError::from)?)
        };
        let mut log = Reader::new(input)?;
        for record in &mut log {
            let record = match record {
                // A log that has just been rotated is empty.
                Err(ReadError::Empty) if self.args.logs.len() > 1 => break,
                record => record?,
            };
            if (self.args.model.as_ref()).is_none_or(|model| *model == record.model) {
                self.report.add(&record)?;
            } else if self.other_models.len() < MAX_OFFERED_MODELS {
                self.other_models.insert(record.model);
            }
        }
        let omissions = log.omissions();
        for warning in omissions.warnings() {
            output::report("warning", format_args!("{}: {warning}", path.display()));
        }
        self.omitted.damaged_lines += omissions.damaged;
        self.omitted.newer_lines += omissions.newer;
        self.omitted.lost_attempts = self.omitted.lost_attempts.saturating_add(omissions.lost);
        Ok(())
    }
}
