//! `quotalane jobs`: hands work to a gateway, and fetches what became of it.

mod api;
mod file;
mod progress;
mod submit;
mod views;

use anyhow::{anyhow, bail};
use api::{Api, encoded};
use bytes::Bytes;
use http::Method;
use quotalane::jobs::Job;
use serde::Deserialize;
pub(crate) use views::tally;

use crate::text::{inert, pretty_json};
use crate::{output, remote};

#[derive(clap::Args)]
#[command(after_help = "If the gateway has client keys, put yours in QUOTALANE_KEY.")]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
    /// Where the gateway listens.
    #[arg(long, global = true, default_value = remote::DEFAULT_URL)]
    url: String,
    /// Whose jobs, if the key may speak for any tenant.
    #[arg(long, global = true)]
    tenant: Option<String>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Submit a file in OpenAI's batch format. Submitting it again adds only what is missing.
    Submit(submit::Args),
    /// List jobs, oldest first.
    List(views::ListArgs),
    /// Print one job as JSON, with the provider's reply.
    Show {
        /// The job's id.
        id: String,
    },
    /// Show progress until no job is unfinished. Fails unless all have succeeded.
    Wait {
        /// Only those of this group.
        #[arg(long)]
        group: Option<String>,
    },
    /// Print the finished jobs in OpenAI's batch output format.
    Results {
        /// Only those of this group.
        #[arg(long)]
        group: Option<String>,
        /// First wait until all are finished.
        #[arg(long)]
        wait: bool,
    },
    /// Queue failed jobs again.
    #[command(group = clap::ArgGroup::new("which").required(true))]
    Retry {
        /// These jobs, which may also be cancelled ones.
        #[arg(group = "which")]
        ids: Vec<String>,
        /// The failed jobs of this group.
        #[arg(long, group = "which")]
        group: Option<String>,
        /// All failed jobs.
        #[arg(long, group = "which")]
        all: bool,
        /// Take the cancelled jobs, in place of the failed ones.
        #[arg(long, conflicts_with = "ids")]
        cancelled: bool,
    },
    /// Cancel unfinished jobs.
    #[command(group = clap::ArgGroup::new("which").required(true))]
    Cancel {
        /// These jobs.
        #[arg(group = "which")]
        ids: Vec<String>,
        /// All of this group.
        #[arg(long, group = "which")]
        group: Option<String>,
    },
}

pub(crate) fn run(args: &Args) -> anyhow::Result<()> {
    remote::block_on(async {
        obey(&Api::new(&args.url, args.tenant.as_deref())?, &args.command).await
    })?
}

async fn obey(api: &Api, command: &Command) -> anyhow::Result<()> {
    match command {
        Command::Submit(args) => submit::run(api, args).await,
        Command::List(args) => views::list(api, args).await,
        Command::Show { id } => {
            let job: Job = api.get(&format!("/jobs/{}", encoded(id))).await?;
            output::print(pretty_json(&job)?)
        }
        Command::Wait { group } => progress::wait_for_success(api, group.as_deref()).await,
        Command::Results { group, wait } => {
            if *wait {
                progress::wait(api, group.as_deref()).await?;
            }
            views::results(api, group.as_deref()).await
        }
        Command::Retry { ids, .. } if !ids.is_empty() => {
            change_each(api, "Queued again", ids, Method::POST, "/retry").await
        }
        Command::Cancel { ids, .. } if !ids.is_empty() => {
            change_each(api, "Cancelled", ids, Method::DELETE, "").await
        }
        Command::Retry {
            group, cancelled, ..
        } => {
            let state = if *cancelled { "&state=cancelled" } else { "" };
            change_all(api, "Queued again", group.as_deref(), "/jobs/retry", state).await
        }
        Command::Cancel { group, .. } => {
            change_all(api, "Cancelled", group.as_deref(), "/jobs/cancel", "").await
        }
    }
}

async fn change_all(
    api: &Api,
    done: &str,
    group: Option<&str>,
    path: &str,
    more: &str,
) -> anyhow::Result<()> {
    #[derive(Deserialize)]
    struct Changed {
        changed: u64,
    }
    api.known_counts(group).await?;
    let (api, path) = (api.clone().patient(), api::of_group(path, group) + more);
    let Changed { changed } = api.ask(Method::POST, &path, Bytes::new()).await?;
    output::print(format_args!("{done}: {changed}\n"))
}

async fn change_each(
    api: &Api,
    done: &str,
    ids: &[String],
    method: Method,
    suffix: &str,
) -> anyhow::Result<()> {
    let mut refused = 0;
    for id in ids {
        let path = format!("/jobs/{}{suffix}", encoded(id));
        if let Err(error) = api.ask::<Job>(method.clone(), &path, Bytes::new()).await {
            output::report("error", format!("{}: {:#}", inert(id), anyhow!(error)));
            refused += 1;
        }
    }
    output::print(format_args!("{done}: {}\n", ids.len() - refused))?;
    if refused > 0 {
        bail!("{refused} of {} could not be changed", ids.len());
    }
    Ok(())
}
