//! `quotalane simulate SCENARIO`, `quotalane simulate --trace FILE` and `quotalane simulate --replay LOG`

use std::fmt::Display;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use quotalane::Config;
use quotalane_sim::emulator;
use quotalane_sim::simulation::{Replay, Scenario, ScenarioError, Simulation, Trace};

use crate::output;

const SCENARIO_FOR_TRACES: &str = "bursty-chat";

#[derive(clap::Args)]
pub(crate) struct Args {
    #[arg(help = scenario_help(), required_unless_present_any = ["replay", "trace"])]
    scenario: Option<PathBuf>,
    /// The config to try, in place of the scenario's.
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Take the calls from this usage log or `-`, and only the provider from the scenario, if any.
    #[arg(long, value_name = "LOG", requires = "config")]
    replay: Option<PathBuf>,
    /// Take the top lane's times and token counts from this CSV or JSON Lines file.
    #[arg(long, value_name = "FILE", conflicts_with = "replay")]
    trace: Option<PathBuf>,
    /// Replace the scenario's seed.
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// How the provider enforces its limits of less than a day.
    #[arg(long)]
    shape: Option<Shape>,
    /// Run Quotalane alone, and try no other headroom.
    #[arg(long)]
    no_baselines: bool,
    /// Print all figures as JSON.
    #[arg(long)]
    json: bool,
    /// Print the headline figures as a Markdown table.
    #[arg(long, conflicts_with = "json")]
    markdown: bool,
    /// Also write one self-contained page with charts.
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Also write one picture of all policies.
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Shape {
    Sliding,
    #[value(alias = "fixed_window")]
    FixedWindow,
    #[value(alias = "token_bucket")]
    TokenBucket,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<()> {
    args.protect_inputs()?;
    let report = args.simulation()?.run()?;
    report.warnings.iter().for_each(output::warn);
    if args.json {
        output::print(serde_json::to_string_pretty(&report)? + "\n")?;
    } else if args.markdown {
        output::print(report.markdown())?;
    } else {
        output::print(&report)?;
    }
    write(args.html.as_deref(), report.html())?;
    write(args.svg.as_deref(), report.svg())
}

impl Args {
    fn simulation(&self) -> anyhow::Result<Simulation> {
        let scenario = match (&self.scenario, &self.trace) {
            (Some(given), _) => Some(scenario(given)?),
            (None, Some(_)) => Some(Scenario::shipped(SCENARIO_FOR_TRACES)?),
            (None, None) => None,
        };
        let mut simulation = match (&self.replay, scenario) {
            (Some(log), provider) => {
                let read = || anyhow::Ok(Replay::read(crate::report::open(log)?)?);
                let log = read().with_context(|| log.display().to_string())?;
                // `--replay` requires `--config`, which replaces this one.
                Simulation::replay(log, Config::default(), provider)
            }
            (None, Some(scenario)) => Simulation::of(scenario),
            (None, None) => bail!("give a scenario, --trace, or --replay with --config"),
        };
        if let Some(config) = &self.config {
            simulation = simulation.config(Config::from_path(config)?);
        }
        if let Some(trace) = &self.trace {
            simulation = simulation.trace(Trace::from_path(trace)?);
        }
        if let Some(seed) = self.seed {
            simulation = simulation.seed(seed);
        }
        if let Some(shape) = self.shape {
            simulation = simulation.shape(match shape {
                Shape::Sliding => emulator::Shape::Sliding,
                Shape::FixedWindow => emulator::Shape::FixedWindow,
                Shape::TokenBucket => emulator::Shape::TokenBucket,
            });
        }
        if self.no_baselines {
            simulation = simulation.without_baselines();
        }
        Ok(simulation)
    }

    /// `--html usage.jsonl` is an easy slip, and a log cannot be had again.
    fn protect_inputs(&self) -> anyhow::Result<()> {
        let real = |path: &Option<PathBuf>| path.as_ref()?.canonicalize().ok();
        let inputs = [&self.scenario, &self.config, &self.replay, &self.trace].map(real);
        for output in [&self.html, &self.svg].into_iter().filter_map(real) {
            if inputs.iter().flatten().any(|input| *input == output) {
                bail!("{} is an input; write to another file", output.display());
            }
        }
        Ok(())
    }
}

/// A bare word is a shipped scenario's name, unless a file has it.
fn scenario(given: &Path) -> Result<Scenario, ScenarioError> {
    let is_bare = given.extension().is_none() && given.components().count() == 1;
    match given.to_str() {
        Some(name) if is_bare && !given.is_file() => Scenario::shipped(name),
        _ => Scenario::from_path(given),
    }
}

fn scenario_help() -> String {
    let names: Vec<_> = Scenario::shipped_names().collect();
    format!("A scenario file, or one of: {}", names.join(", "))
}

fn write(path: Option<&Path>, content: impl Display) -> anyhow::Result<()> {
    let Some(path) = path else { return Ok(()) };
    fs::write(path, content.to_string()).with_context(|| format!("cannot write {}", path.display()))
}
