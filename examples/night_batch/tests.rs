use std::process::Stdio;

use anyhow::Context;
use quotalane_test_servers::Redis;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use super::*;

/// Ends, grace included, inside the first window, where no delay can move a charge to another.
fn brief_scenario() -> Scenario {
    let mut scenario = scenario();
    scenario.workload.warm_up = Duration::ZERO;
    scenario.workload.duration = Duration::from_secs(2);
    scenario
}

#[tokio::test]
async fn the_config_states_the_providers_limits() -> Result<()> {
    let runtime = Runtime::start(CONFIG.parse()?).await?;
    let status = runtime.gate().status("gpt-4o").await?;

    let gate: Vec<_> = (status.limits.iter())
        .map(|it| (it.limit.amount, it.limit.per))
        .collect();
    let provider: Vec<_> = (scenario().provider.limits.iter())
        .map(|it| (it.amount, it.per))
        .collect();
    assert_eq!(gate, provider);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn without_the_gate_a_spent_quota_fails_chat_calls() -> Result<()> {
    let mut scenario = brief_scenario();
    for limit in &mut scenario.provider.limits {
        // So small and so slow that even a starved client spends it.
        limit.amount /= 200;
        limit.per *= 1_000;
    }

    let figures = without_gate(&scenario).await?;

    assert!(figures.provider_429s > 0);
    assert!(
        figures
            .chat
            .iter()
            .any(|call| call.got_429 && !call.answered)
    );
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn with_the_gate_calls_are_answered_and_none_gets_429() -> Result<()> {
    let figures = with_gate(&brief_scenario()).await?;

    assert_eq!(figures.provider_429s, 0);
    assert!(figures.chat.iter().all(|call| !call.got_429));
    assert!(figures.chat.iter().any(|call| call.answered));
    assert!(figures.quota_used > 0.0);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the cores to itself, so tests/run runs it apart"]
async fn through_the_gateway_the_quota_is_used_with_no_429_and_no_failed_chat() -> Result<()> {
    assert_targets(&through_gateway(&long_scenario()).await?);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the cores to itself, so tests/run runs it apart"]
async fn three_gateway_processes_on_one_redis_do_as_well() -> Result<()> {
    let (scenario, redis, folder) = (long_scenario(), Redis::start().await, tempfile::tempdir()?);
    let emulator = Emulator::start(scenario.provider.clone()).await?;
    let (file, provider, store) = (folder.path().join("q.toml"), emulator.url(), redis.url());
    std::fs::write(
        &file,
        format!("{CONFIG}base_url = '{provider}'\n[store]\nurl = '{store}'"),
    )?;
    let gateways = [
        serve(&file).await?,
        serve(&file).await?,
        serve(&file).await?,
    ];
    let way = Way::to(client()?, gateways.iter().map(|it| it.1.clone()).collect());

    assert_targets(&driver::run("with three gateways", &scenario, emulator, way).await?);
    Ok(())
}

/// Runs the `quotalane` that `cargo test --workspace` has built, and gives its URL.
async fn serve(config: &std::path::Path) -> Result<(Child, String)> {
    let program = std::env::current_exe()?.with_file_name("../quotalane");
    let mut command = Command::new(&program);
    command
        .args(["serve", "--listen", "127.0.0.1:0", "--config"])
        .arg(config);
    let mut process = (command.stdout(Stdio::piped()).kill_on_drop(true).spawn())
        .with_context(|| format!("cannot run {}; build it first", program.display()))?;
    let mut output = BufReader::new(process.stdout.take().context("no output")?).lines();
    let greeting = output.next_line().await?.context("it did not start")?;
    Ok((process, greeting.replace("listening on ", "")))
}

/// Two cycles of chat, so that a stall of the machine weighs less.
fn long_scenario() -> Scenario {
    let mut scenario = scenario();
    scenario.workload.duration *= 2;
    scenario
}

fn assert_targets(figures: &Figures) {
    let refused = figures.warm_up_429s + figures.provider_429s;
    let failed = figures.chat.iter().filter(|call| !call.answered).count();
    println!(
        "{}: {refused} provider 429s, {failed} of {} chat calls failed, chat wait p99 {}, {:.1}% of the quota used",
        figures.label,
        figures.chat.len(),
        figures.chat_wait(99),
        100.0 * figures.quota_used,
    );
    assert_eq!((refused, failed), (0, 0));
    assert!(!figures.chat.is_empty());
    assert!(figures.quota_used >= 0.93);
}
