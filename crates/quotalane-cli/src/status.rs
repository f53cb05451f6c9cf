//! `quotalane status`: what the dashboard shows, in a terminal.

mod summary;

use std::fmt::{self, Write};

use anyhow::{Context, bail};
use bytes::Bytes;
use http::{Method, StatusCode, header::AUTHORIZATION};
use quotalane_gateway::monitor::Overview;

use crate::output;
use crate::remote::{self, Remote};

const KEY_VARIABLE: &str = "QUOTALANE_ADMIN_KEY";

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
    let body = remote::block_on(fetch(&args.url))??;

    // The parser's own message would quote whatever the server sent.
    let overview: Overview = serde_json::from_slice(&body)
        .ok()
        .context("the reply is not a Quotalane gateway's status; check --url")?;
    if args.json {
        // From the body, so that the fields of a newer gateway are kept.
        output::print(inert_json(&serde_json::from_slice(&body)?)?)
    } else {
        output::print(fmt::from_fn(|f| summary::write(f, &overview)))
    }
}

/// It takes the address of `/status` itself too.
async fn fetch(url: &str) -> anyhow::Result<Bytes> {
    let url = url.trim_end_matches('/');
    let remote = Remote::new(url.strip_suffix("/status").unwrap_or(url), KEY_VARIABLE)?;
    let reply = remote.send(Method::GET, "/status", Bytes::new()).await?;
    let (base, has_key) = (remote.base, remote.headers.contains_key(AUTHORIZATION));
    match reply.status() {
        StatusCode::OK => Ok(reply.into_body()),
        StatusCode::UNAUTHORIZED if has_key => {
            bail!("the gateway refused the key in {KEY_VARIABLE}")
        }
        StatusCode::UNAUTHORIZED => {
            bail!("the gateway wants its admin key; put it in {KEY_VARIABLE}")
        }
        StatusCode::FORBIDDEN => bail!(
            "{base}/status answered 403 Forbidden; a gateway needs `admin_key_env` to show its status \
             once it has client keys, and without keys it answers only to a loopback name"
        ),
        status => bail!("{base}/status answered {status}; check --url"),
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
