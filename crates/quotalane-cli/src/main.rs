//! The `quotalane` command.

mod check;
mod output;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Shares LLM provider quotas between chat and batch work.
#[derive(Parser)]
#[command(name = "quotalane", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Validate a config and print the limits in effect.
    Check(check::Args),
}

fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Check(args) => check::run(&args),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::report("error", format_args!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}
