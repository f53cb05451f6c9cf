//! `quotalane check FILE`

use std::path::PathBuf;

use quotalane::Config;

use crate::output;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The TOML file to check.
    file: PathBuf,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<()> {
    let config = Config::from_path(&args.file)?;
    output::print(&config)?;
    config.warnings().iter().for_each(output::warn);
    Ok(())
}
