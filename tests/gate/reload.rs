use quotalane::{Amount, Call, Error, Failure, Reason, Runtime, Usage};
use tokio::time::{Instant, sleep};

use crate::support::{SECOND, call, reason, spawn_acquire, start, used};

async fn reload(runtime: &Runtime, config: &str) -> Result<(), Error> {
    runtime.reload(config.parse().unwrap()).await
}

#[tokio::test(start_paused = true)]
async fn waiters_permits_and_what_was_spent_all_stay() {
    let config = |tpm| {
        format!("models.m.tpm = {tpm}\ntenants.a.budgets = [{{ per = 'day', tokens = 9000 }}]")
    };
    let (runtime, gate) = start(&config(1_000)).await;
    let running = gate.acquire(call(900).tenant("a")).await.unwrap();
    let first = spawn_acquire(&gate, call(900)).await;
    let second = spawn_acquire(&gate, call(900)).await;
    let began = Instant::now();

    reload(&runtime, &config(2_000)).await.unwrap();
    assert!(first.await.unwrap().is_ok());
    assert_eq!(used(&gate).await, [1_800]);
    running.complete(Usage::new(100, 0));
    assert!(second.await.unwrap().is_ok());

    assert!(began.elapsed().is_zero());
    assert_eq!(
        gate.tenant_status("a").await.budgets[0].used,
        Amount::Tokens(100)
    );
}

#[tokio::test(start_paused = true)]
async fn lanes_can_be_added_reordered_and_removed_under_their_waiters() {
    let (runtime, gate) = start("models.m.max_concurrency = 1").await;
    let running = gate.acquire(call(0)).await.unwrap();
    let removed = spawn_acquire(&gate, call(0).lane("near_realtime")).await;
    let promoted = spawn_acquire(&gate, call(0).lane("bulk")).await;

    let lanes = "lanes.bulk.priority = 0\nlanes.extra = { priority = 5, max_wait = '3s' }";
    reload(&runtime, &format!("models.m.max_concurrency = 1\n{lanes}"))
        .await
        .unwrap();

    let lanes = gate.status("m").await.unwrap().lanes;
    assert_eq!(
        lanes
            .iter()
            .map(|it| (&*it.lane, it.queued))
            .collect::<Vec<_>>(),
        [("bulk", 1), ("extra", 0)]
    );
    let gone = gate.acquire(call(0).lane("interactive")).await;
    assert!(matches!(gone, Err(Error::UnknownLane { .. })));
    assert_eq!(
        reason(gate.acquire(call(0).lane("extra")).await),
        Reason::NoPermits
    );
    drop(running);
    drop(promoted.await.unwrap().unwrap());
    assert!(removed.await.unwrap().is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_removed_model_serves_its_waiters_and_remembers_if_it_comes_back() {
    let (runtime, gate) = start("models.m.rpm = 1").await;
    drop(gate.acquire(call(0)).await.unwrap());
    let waiter = spawn_acquire(&gate, call(0)).await;

    reload(&runtime, "models.new.rpm = 1").await.unwrap();
    assert!(matches!(
        gate.acquire(call(0)).await,
        Err(Error::UnknownModel { .. })
    ));
    assert!(gate.try_acquire(Call::new("new")).await.is_ok());
    assert!(waiter.await.unwrap().is_ok());

    sleep(SECOND).await;
    reload(&runtime, "models.new.rpm = 1").await.unwrap();
    reload(&runtime, "models.m.rpm = 1").await.unwrap();
    assert_eq!(reason(gate.try_acquire(call(0)).await), Reason::OverLimit);
}

#[tokio::test(start_paused = true)]
async fn a_config_that_cannot_be_applied_changes_nothing() {
    let (runtime, gate) = start("models.m.rpm = 1").await;

    let refused = reload(&runtime, "event_buffer = 9\nmodels.m.rpm = 500").await;

    let expected = "the config was not reloaded: a change to `event_buffer` needs a restart";
    assert_eq!(refused.unwrap_err().to_string(), expected);
    assert_eq!(gate.status("m").await.unwrap().limits[0].limit.amount, 1);
}

#[tokio::test(start_paused = true)]
async fn switching_limiting_off_lets_the_waiters_go() {
    let (runtime, gate) = start("models.m.rpm = 1").await;
    drop(gate.acquire(call(0)).await.unwrap());
    let waiter = spawn_acquire(&gate, call(0)).await;

    reload(&runtime, "mode = 'off'\nmodels.m.rpm = 1")
        .await
        .unwrap();

    assert!(waiter.await.unwrap().unwrap().waited() < SECOND);
}

#[tokio::test(start_paused = true)]
async fn an_adapted_concurrency_limit_stays_unless_its_keys_change() {
    let config = |max, rpm| {
        format!("models.m = {{ max_concurrency = {max}, adaptive_ceiling = 9, rpm = {rpm} }}")
    };
    let (runtime, gate) = start(&config(2, 50)).await;
    gate.acquire(call(0)).await.unwrap().complete(None);
    sleep(SECOND).await;

    for (config, expected) in [(config(2, 99), 3), (config(7, 99), 7)] {
        reload(&runtime, &config).await.unwrap();
        assert_eq!(
            gate.status("m").await.unwrap().max_concurrency,
            Some(expected)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_waiter_goes_under_the_new_prices_and_upstream_name() {
    let (runtime, gate) = start("models.m.rpm = 1").await;
    drop(gate.acquire(call(0)).await.unwrap());
    let cheap = spawn_acquire(&gate, call(10).tenant("a").max_output_tokens(0)).await;
    let dear = spawn_acquire(&gate, call(1_000_000).tenant("a")).await;

    let config =
        "models.m = { rpm = 9, upstream_model = 'new', prices = { input = 10, output = 10 } }
        tenants.a.budgets = [{ per = 'day', money = 1 }]";
    reload(&runtime, config).await.unwrap();

    assert_eq!(
        cheap.await.unwrap().unwrap().attempt().upstream_model(),
        "new"
    );
    assert!(matches!(
        dear.await.unwrap(),
        Err(Error::BudgetExceeded { .. })
    ));
    assert_eq!(used(&gate).await, [2]);
}

#[tokio::test(start_paused = true)]
async fn a_call_from_before_the_reload_cannot_undo_a_lower_budget() {
    let budget = |tokens| format!("tenants.a.budgets = [{{ per = 'day', tokens = {tokens} }}]");
    let of_tenant = |call: Call| call.tenant("a").max_output_tokens(0);
    let (runtime, gate) = start(&format!(
        "models.m.rpm = 99\nmodels.old.rpm = 99\n{}",
        budget(99_000)
    ))
    .await;
    let on_old = gate.acquire(of_tenant(Call::new("old"))).await.unwrap();
    reload(&runtime, &format!("models.m.rpm = 99\n{}", budget(1_000)))
        .await
        .unwrap();
    let _on_new = gate.acquire(of_tenant(call(10))).await.unwrap();

    drop(on_old.retry(Failure::overloaded()).await.unwrap());

    let large = gate.acquire(of_tenant(call(5_000))).await;
    assert!(matches!(large, Err(Error::BudgetExceeded { .. })));
}
