//! Plays a scenario against a fresh emulator and measures it.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use quotalane_sim::emulator::{Emulator, Provider};
use quotalane_sim::workload::{Arrival, Demand, Jobs, Scenario, Traffic};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use crate::caller::{Caller, Outcome};
use crate::progress;
use crate::report::Figures;
use crate::way::Way;

/// About a second at full length.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(100);
/// A chat call that is still unanswered this long after the end counts as failed.
const GRACE: Duration = Duration::from_secs(2);

pub(crate) async fn run(
    label: &'static str,
    scenario: &Scenario,
    emulator: Emulator,
    way: Way,
) -> Result<Figures> {
    let emulator = Arc::new(emulator);
    let (provider, workload) = (emulator.provider(), &scenario.workload);
    let start = Instant::now();
    let measured = start + workload.warm_up..start + workload.end();
    let give_up_at = measured.end + GRACE;

    let (mut chat_calls, mut workers) = (JoinSet::new(), JoinSet::new());
    for Traffic { source, demand } in workload.traffic()? {
        let caller = Caller {
            way: way.clone(),
            emulator: Arc::clone(&emulator),
            source,
        };
        match demand {
            Demand::Open(arrivals) => chat_calls
                .extend(arrivals.map(|arrival| chat(caller.clone(), start, arrival, give_up_at))),
            Demand::Closed(supplies) => workers
                .extend((supplies.into_iter()).map(|jobs| work(caller.clone(), jobs, give_up_at))),
        }
    }

    let ((warm_up_429s, provider_429s), ()) = tokio::join!(
        refusals_before_and_during(provider, &measured),
        progress::show(label, provider, start..measured.end),
    );
    // The batch runs on until the last chat call ends, so that none of them has it easier.
    let mut chat = chat_calls.join_all().await;
    workers.shutdown().await;
    chat.retain(|outcome| measured.contains(&outcome.began));

    Ok(Figures {
        label,
        warm_up_429s,
        provider_429s,
        quota_used: quota_used(scenario, provider, measured)?,
        chat,
    })
}

/// People come when they come, however slowly the others are served.
async fn chat(caller: Caller, start: Instant, arrival: Arrival, give_up_at: Instant) -> Outcome {
    sleep_until(start + arrival.at).await;
    caller.call(arrival.job, give_up_at).await
}

/// A batch worker repeats each job until it is answered.
async fn work(caller: Caller, jobs: Jobs, give_up_at: Instant) {
    for job in jobs {
        while !caller.call(job, give_up_at).await.answered {
            sleep(PAUSE_AFTER_FAILURE).await;
        }
    }
}

async fn refusals_before_and_during(provider: &Provider, period: &Range<Instant>) -> (u64, u64) {
    sleep_until(period.start).await;
    let before = provider.totals().refused;
    sleep_until(period.end).await;
    (before, provider.totals().refused - before)
}

/// The share of its tightest limit that the provider charged.
fn quota_used(scenario: &Scenario, provider: &Provider, period: Range<Instant>) -> Result<f64> {
    let source = scenario.workload.sources.first().context("nobody calls")?;
    let length = period.end - period.start;
    let charged = provider
        .charged_between(&source.model, period)
        .context("the run is longer than the emulator remembers")?;
    let shares = scenario.provider.limits.iter().map(|limit| {
        let allowed = limit.amount as f64 * length.div_duration_f64(limit.per);
        charged.of(limit.unit) as f64 / allowed
    });
    Ok(shares.fold(0.0, f64::max))
}
