use quotalane::{Call, Error, Funding, Reason};
use tokio::time::{Instant, sleep_until};

use crate::support::{SECOND, call, reason, spawn_acquire, start};

const PLATFORM: &str = r#"
    models.m = { rpm = 1000, overflow = 0.01 }
    aliases.fast = "m"
    tiers.pro.models.m = { rpm = 60, burst = 2 }
    tenants."*" = { when_empty = "refuse", models.m.rpm = 1 }
    tenants.acme = { tier = "pro", models.fast.max_concurrency = 1 }
    tenants.globex = { tier = "pro", when_empty = "borrow" }
"#;

fn of(tenant: &str) -> Call {
    call(0).tenant(tenant)
}

#[tokio::test(start_paused = true)]
async fn each_unlisted_tenant_gets_the_default_and_an_exact_retry_time() {
    let (_runtime, gate) = start(PLATFORM).await;
    drop(gate.acquire(of("new")).await.unwrap());

    let refused = gate.acquire(of("new")).await.unwrap_err();

    assert_eq!(refused.retry_after(), Some(SECOND * 60));
    assert_eq!(reason(Err::<(), _>(refused.clone())), Reason::TenantLimit);
    assert!(gate.try_acquire(of("newer")).await.is_ok());
    assert_eq!(gate.try_acquire(call(0)).await.unwrap().funding(), None);
    sleep_until(refused.retry_at().unwrap()).await;
    assert!(gate.try_acquire(of("new")).await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_tiers_burst_goes_at_once_and_the_rest_queues_at_its_rate() {
    let (_runtime, gate) = start(PLATFORM).await;
    let began = Instant::now();

    for second in [0, 0, 1, 2] {
        drop(gate.acquire(of("acme")).await.unwrap());
        assert_eq!(began.elapsed(), SECOND * second);
    }
}

#[tokio::test(start_paused = true)]
async fn a_borrower_goes_on_from_its_part_of_the_overflow_pool() {
    let (_runtime, gate) = start(PLATFORM).await;
    let mut fundings = Vec::new();

    while let Ok(permit) = gate.try_acquire(of("globex")).await {
        fundings.extend(permit.funding());
    }

    assert_eq!(fundings[..2], [Funding::Committed; 2]);
    assert_eq!(fundings[2..], [Funding::Overflow; 4]);
}

#[tokio::test(start_paused = true)]
async fn the_limits_of_an_alias_apply_beside_the_models_and_show_in_the_status() {
    let (_runtime, gate) = start(PLATFORM).await;
    let by_alias = || Call::new("fast").tenant("acme");
    let running = gate.acquire(by_alias()).await.unwrap();
    let waiter = spawn_acquire(&gate, by_alias()).await;

    let status = gate.tenant_status("acme").await;

    assert_eq!((status.in_flight, status.queued), (1, 1));
    let limits: Vec<_> = (status
        .limits
        .iter()
        .map(|it| (&*it.model, it.used, it.capacity)))
    .collect();
    assert_eq!(limits, [("fast", 1, 1), ("m", 1, 2)]);
    running.complete(None);
    assert!(waiter.await.unwrap().is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_name_that_no_config_could_hold_is_refused() {
    let (_runtime, gate) = start(PLATFORM).await;

    let refused = gate.acquire(of(&"x".repeat(257))).await;

    assert!(matches!(refused, Err(Error::InvalidCall { .. })));
}
