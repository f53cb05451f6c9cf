//! `quotalane status`: what the dashboard shows, in a terminal.

mod fetch;
mod summary;

use std::fmt::Write;

use anyhow::Context;
use quotalane_gateway::monitor::Overview;

use crate::{output, remote};
use summary::Summary;

#[derive(clap::Args)]
#[command(after_help = "If the gateway has an admin key, put it in QUOTALANE_ADMIN_KEY.")]
pub(crate) struct Args {
    /// Where the gateway listens.
    #[arg(long, default_value = remote::DEFAULT_URL)]
    url: String,
    /// Print the gateway's reply as JSON, with its history.
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<()> {
    let body = remote::block_on(fetch::status(&args.url))??;

    // The parser's own message would quote whatever the server sent.
    let overview: Overview = serde_json::from_slice(&body)
        .ok()
        .context("the reply is not a Quotalane gateway's status; check --url")?;
    if args.json {
        // From the body, so that the fields of a newer gateway are kept.
        output::print(inert_json(&serde_json::from_slice(&body)?)?)
    } else {
        output::print(Summary(&overview))
    }
}

/// One line of ASCII, in which no name can act on a terminal.
fn inert_json(value: &serde_json::Value) -> anyhow::Result<String> {
    let mut json = String::new();
    for unit in value.to_string().encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte @ b' '..=b'~') => json.push(byte.into()),
            _ => write!(json, "\\u{unit:04x}")?,
        }
    }
    json.push('\n');
    Ok(json)
}
