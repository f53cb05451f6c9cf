use quotalane::{Call, Error, Event, Failure, Gate, Reason, Scope, State};
use tokio::time::{Instant, sleep};

use crate::support::{MILLISECOND, SECOND, call, drain, reason, spawn_acquire, start};

const CHAIN: &str = r#"
    providers.openai.api = "openai"
    providers.anthropic.api = "anthropic"
    models.m = { provider = "openai", rpm = 100, fallback = ["spare"] }
    models.spare = { provider = "anthropic", upstream_model = "claude", rpm = 100 }
"#;

/// Runs `call` where the model `m` fails as told, and gives the models that were called.
async fn run(
    gate: &Gate,
    call: Call,
    failure: Option<Failure>,
) -> (Result<(), Error>, Vec<String>) {
    let mut called = Vec::new();
    let result = gate.run(call, |attempt| {
        called.push(attempt.model().to_owned());
        let failure = failure.clone().filter(|_| attempt.model() == "m");
        std::future::ready(failure.map_or(Ok(((), None)), Err))
    });
    (result.await, called)
}

#[tokio::test(start_paused = true)]
async fn an_account_cap_and_a_shared_quota_span_their_models() {
    let config = "providers.p = { api = 'openai', rpm = 3 }\nquotas.q.rpm = 2
        models.a = { provider = 'p', quota = 'q' }
        models.b = { provider = 'p', quota = 'q' }
        models.c = { provider = 'p', rpm = 9 }";
    let (_runtime, gate) = start(config).await;
    let mut admitted = Vec::new();

    for model in ["a", "b", "a", "c", "c"] {
        admitted.push(gate.try_acquire(Call::new(model)).await.is_ok());
    }

    assert_eq!(admitted, [true, true, false, true, false]);
    let limits = gate.status("b").await.unwrap().limits;
    let used = |scope| limits.iter().find(|it| it.scope == scope).unwrap().used;
    assert_eq!(
        [
            used(Scope::Account("p".into())),
            used(Scope::Quota("q".into()))
        ],
        [3, 2]
    );
}

#[tokio::test(start_paused = true)]
async fn models_that_share_a_quota_wake_each_other_and_cool_down_together() {
    let config = "quotas.q.max_concurrency = 1\nmodels.m.quota = 'q'\nmodels.b.quota = 'q'";
    let (_runtime, gate) = start(config).await;
    let running = gate.acquire(Call::new("b")).await.unwrap();
    let waiter = spawn_acquire(&gate, call(0)).await;

    running.complete(None);
    let permit = waiter.await.unwrap().unwrap();
    permit.fail(Failure::rate_limited().retry_after(SECOND * 9));
    sleep(MILLISECOND).await;

    assert!(matches!(
        gate.status("b").await.unwrap().state,
        State::CoolingDown { .. }
    ));
}

#[tokio::test(start_paused = true)]
async fn an_alias_over_several_models_prefers_the_one_with_room() {
    let config = "models.big.rpm = 30\nmodels.small.rpm = 10\naliases.m = ['small', 'big']";
    let (_runtime, gate) = start(config).await;
    let mut on_big = 0;

    for _ in 0..20 {
        on_big += usize::from(gate.acquire(call(0)).await.unwrap().attempt().model() == "big");
    }

    assert_eq!(on_big, 15);
}

#[tokio::test(start_paused = true)]
async fn a_model_at_quota_or_cooling_down_is_skipped_and_the_caller_learns_who_serves() {
    let (runtime, gate) = start(CHAIN).await;
    gate.acquire(call(0))
        .await
        .unwrap()
        .fail(Failure::rate_limited());
    let mut events = runtime.events();

    let attempt = gate.acquire(call(0)).await.unwrap().attempt();

    let told = (
        attempt.model(),
        attempt.upstream_model(),
        attempt.provider(),
    );
    assert_eq!(told, ("spare", "claude", Some("anthropic")));
    assert!(
        drain(&mut events)
            .iter()
            .any(|it| it.name() == "route.fallback")
    );

    sleep(SECOND * 600).await;
    for _ in 0..98 {
        assert_eq!(run(&gate, call(0), None).await.1, ["m"]);
    }
    assert_eq!(run(&gate, call(0), None).await.1, ["spare"]);
}

#[tokio::test(start_paused = true)]
async fn a_failure_falls_back_at_once_unless_the_request_itself_is_bad() {
    for (status, expected) in [(503, 2), (429, 2), (401, 2), (400, 1)] {
        let (_runtime, gate) = start(CHAIN).await;
        let began = Instant::now();

        let (result, called) = run(
            &gate,
            call(0).max_attempts(1),
            Some(Failure::from_status(status)),
        )
        .await;

        assert_eq!(called, ["m", "spare"][..expected]);
        assert_eq!(result.is_ok(), expected == 2);
        assert!(began.elapsed().is_zero());
    }
}

#[tokio::test(start_paused = true)]
async fn an_open_breaker_skips_the_model_until_a_probe_succeeds() {
    let (runtime, gate) = start(CHAIN).await;
    let (mut events, down) = (runtime.events(), Some(Failure::overloaded()));
    for _ in 0..5 {
        assert_eq!(run(&gate, call(0), down.clone()).await.1, ["m", "spare"]);
    }

    assert_eq!(run(&gate, call(0), down).await.1, ["spare"]);
    assert!(gate.status("m").await.unwrap().breaker_open_until.is_some());

    sleep(SECOND * 10).await;
    for _ in 0..2 {
        assert_eq!(run(&gate, call(0), None).await.1, ["m"]);
    }
    let events = drain(&mut events);
    let changes = events
        .iter()
        .map(Event::name)
        .filter(|name| name.starts_with("breaker"));
    assert_eq!(
        changes.collect::<Vec<_>>(),
        ["breaker.opened", "breaker.closed"]
    );
}

#[tokio::test(start_paused = true)]
async fn a_spent_account_moves_its_calls_and_opens_its_breaker() {
    let (_runtime, gate) = start(&format!("breaker.failures = 1\n{CHAIN}")).await;
    let broke = || Some(Failure::account_refused());

    assert_eq!(run(&gate, call(0), broke()).await.1, ["m", "spare"]);
    assert_eq!(run(&gate, call(0), broke()).await.1, ["spare"]);
}

#[tokio::test(start_paused = true)]
async fn a_models_hint_holds_after_its_fallback_has_failed_too() {
    let config = format!("retry.max_attempts = 9\n{CHAIN}");
    for (spares_failure, next) in [
        (Failure::transient(), "spare"),
        (Failure::rate_limited().retry_after(SECOND * 90), "m"),
    ] {
        let (runtime, gate) = start(&config).await;
        let (permit, began) = (gate.acquire(call(0)).await.unwrap(), Instant::now());
        let busy = Failure::overloaded().retry_after(SECOND * 30);
        let permit = permit.retry(busy).await.unwrap();
        runtime.reload(config.parse().unwrap()).await.unwrap();

        let permit = permit.retry(spares_failure).await.unwrap();

        assert_eq!(permit.attempt().model(), next);
        assert_eq!(began.elapsed() >= SECOND * 30, next == "m");
    }
}

#[tokio::test(start_paused = true)]
async fn a_long_hint_ends_a_call_only_if_all_of_its_models_gave_one() {
    let busy = |seconds| Failure::overloaded().retry_after(SECOND * seconds);
    let spent = |seconds| Failure::rate_limited().retry_after(SECOND * seconds);
    for (first, second, expected) in [
        (Failure::transient(), busy(3_600), Ok("m")),
        (busy(3_600), Failure::transient(), Ok("spare")),
        (busy(600), busy(3_600), Err(Some(10))),
        (busy(3_600), spent(600), Err(Some(10))),
        (spent(3_600), spent(600), Err(Some(10))),
    ] {
        let (_runtime, gate) = start(CHAIN).await;
        let (permit, began) = (gate.acquire(call(0)).await.unwrap(), Instant::now());

        let next = permit.retry(first).await.unwrap().retry(second).await;

        let next = next.as_ref().map(quotalane::Permit::attempt);
        let minutes = |error: &&Error| Some(error.retry_after()?.as_secs() / 60);
        assert_eq!(
            next.as_ref()
                .map(quotalane::Attempt::model)
                .map_err(minutes),
            expected
        );
        assert!(began.elapsed() < SECOND);
    }
}

#[tokio::test(start_paused = true)]
async fn calls_that_their_callers_gave_up_on_open_no_breaker() {
    let (_runtime, gate) = start(CHAIN).await;

    for _ in 0..7 {
        assert_eq!(gate.acquire(call(0)).await.unwrap().attempt().model(), "m");
    }
}

#[tokio::test(start_paused = true)]
async fn with_every_breaker_open_a_call_waits_for_a_probe_or_is_told_when() {
    let (_runtime, gate) = start(&format!("breaker.failures = 1\n{CHAIN}")).await;
    for _ in 0..2 {
        gate.acquire(call(0))
            .await
            .unwrap()
            .fail(Failure::overloaded());
    }

    assert_eq!(
        reason(gate.acquire(call(0).max_wait(SECOND)).await),
        Reason::BreakerOpen
    );
    assert_eq!(gate.acquire(call(0)).await.unwrap().waited(), SECOND * 10);
}

#[tokio::test(start_paused = true)]
async fn with_no_room_anywhere_a_call_takes_whichever_model_has_room_first() {
    let config = "models.m = { max_concurrency = 1, fallback = ['spare'] }\nmodels.spare.max_concurrency = 1";
    let (_runtime, gate) = start(config).await;
    let _stuck = gate.acquire(call(0)).await.unwrap();
    let on_spare = gate.acquire(call(0)).await.unwrap();
    let hasty = spawn_acquire(&gate, call(0).max_wait(SECOND * 5)).await;
    let patient = spawn_acquire(&gate, call(0)).await;

    assert_eq!(reason(hasty.await.unwrap()), Reason::NoPermits);
    drop(on_spare);

    let permit = patient.await.unwrap().unwrap();
    assert_eq!(permit.attempt().model(), "spare");
    assert_eq!(permit.waited(), MILLISECOND * 4999);
}

#[tokio::test(start_paused = true)]
async fn a_commitment_holds_against_a_flood_on_another_model_of_the_account() {
    let config = "providers.p = { api = 'openai', rpm = 600 }
        models = { m.provider = 'p', other.provider = 'p' }
        tenants.quiet.models.m.rpm = 60";
    let (_runtime, gate) = start(config).await;
    for _ in 0..3_000 {
        spawn_acquire(&gate, Call::new("other")).await;
    }

    for _ in 0..100 {
        sleep(SECOND * 2).await;
        assert!(
            gate.acquire(call(0).tenant("quiet"))
                .await
                .unwrap()
                .waited()
                .is_zero()
        );
    }
}
