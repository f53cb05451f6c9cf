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
    let runtime = Runtime::start(include_str!("quotalane.toml").parse()?).await?;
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
