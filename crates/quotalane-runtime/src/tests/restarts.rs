use std::time::Duration;

use quotalane_core::{Failure, Reason, Usage};
use tokio::time::{Instant, sleep};

use super::{child, kill, restarts};
use crate::ActorKind::{
    self, Dispatcher, Limiter, ModelSupervisor, RetryWindow, RuntimeSupervisor,
};
use crate::{Call, Error, Runtime, State};

const MILLISECOND: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);
const ON_THE_PATH: [ActorKind; 4] = [Limiter, Dispatcher, ModelSupervisor, RuntimeSupervisor];

async fn start() -> Runtime {
    let config = "models.a = { tpm = 1000, max_concurrency = 1 }\nmodels.b.rpm = 1000";
    Runtime::start(config.parse().unwrap()).await.unwrap()
}

fn call(tokens: u64) -> Call {
    Call::new("a").input_tokens(tokens)
}

#[tokio::test(start_paused = true)]
async fn what_was_spent_stays_spent_and_permits_in_flight_still_settle() {
    for kind in ON_THE_PATH {
        let runtime = start().await;
        let (gate, mut events) = (runtime.gate(), runtime.events());
        let permit = gate.acquire(call(900)).await.unwrap();

        kill(&child(&runtime, kind, "a"), 1);
        sleep(MILLISECOND).await;
        let status = gate.status("a").await.unwrap();
        assert_eq!(
            (status.limits[0].used, status.state),
            (900, State::NoPermits)
        );

        // It is settled while the actor is dying.
        kill(&child(&runtime, kind, "a"), 3);
        permit.complete(Usage::new(200, 0));
        sleep(SECOND).await;
        let status = gate.status("a").await.unwrap();
        assert_eq!((status.limits[0].used, status.state), (200, State::Ready));
        assert!(restarts(&mut events).contains(&kind));
    }
}

#[tokio::test(start_paused = true)]
async fn waiters_keep_their_places_and_deadlines() {
    for kind in ON_THE_PATH {
        let runtime = start().await;
        let gate = runtime.gate();
        let (began, running) = (Instant::now(), gate.acquire(call(1)).await.unwrap());
        let waiters = [60, 5, 60, 60].map(|seconds| {
            let gate = gate.clone();
            tokio::spawn(async move {
                let answer = gate.acquire(call(1).max_wait(SECOND * seconds)).await;
                let answered = began.elapsed().as_secs();
                sleep(SECOND).await;
                (answered, answer.is_ok())
            })
        });

        sleep(SECOND).await;
        kill(&child(&runtime, kind, "a"), 3);
        sleep(SECOND * 9).await;
        drop(running);

        let expected = [(10, true), (5, false), (11, true), (12, true)];
        for (waiter, expected) in waiters.into_iter().zip(expected) {
            assert_eq!(waiter.await.unwrap(), expected, "after killing {kind:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn past_the_restart_limit_only_that_model_is_unavailable_until_a_restart_holds() {
    for kind in [Limiter, Dispatcher, ModelSupervisor] {
        let runtime = start().await;
        let gate = runtime.gate();
        let running = gate.acquire(call(900)).await.unwrap();
        let waiter = tokio::spawn({
            let gate = gate.clone();
            async move { gate.acquire(call(1)).await }
        });
        sleep(MILLISECOND).await;

        kill(&child(&runtime, kind, "a"), 12);
        let first = waiter.await.unwrap().unwrap_err();
        assert!(matches!(first, Error::Unavailable { .. }), "{first}");
        running.complete(Usage::new(100, 0));
        assert!(gate.try_acquire(Call::new("b")).await.is_ok());
        assert!(gate.try_acquire(call(1).bypass()).await.is_ok());

        // The next restart does not hold either.
        tokio::time::sleep_until(first.retry_at().unwrap() + MILLISECOND * 5).await;
        let second = gate.acquire(call(1)).await.unwrap_err();
        assert!(matches!(second, Error::Unavailable { .. }), "{second}");
        tokio::time::sleep_until(second.retry_at().unwrap()).await;
        assert!(
            gate.acquire(call(880)).await.is_ok(),
            "after killing {kind:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_child_that_stops_cleanly_is_replaced_and_its_supervisor_lives() {
    let runtime = start().await;
    let mut events = runtime.events();

    child(&runtime, Limiter, "a").actor().unwrap().stop(None);
    sleep(MILLISECOND).await;

    assert!(runtime.gate().try_acquire(call(1)).await.is_ok());
    assert_eq!(restarts(&mut events), [Limiter]);
}

#[tokio::test(start_paused = true)]
async fn a_cooldown_holds_and_is_released_although_its_actors_die() {
    let runtime = start().await;
    let (gate, mut events) = (runtime.gate(), runtime.events());
    let permit = gate.acquire(call(1)).await.unwrap();
    permit.fail(Failure::rate_limited().retry_after(SECOND * 8));
    sleep(SECOND).await;

    for kind in [RetryWindow, Limiter] {
        kill(&child(&runtime, kind, "a"), 2);
    }
    sleep(SECOND).await;

    let Err(Error::RateLimited { reason, .. }) = gate.try_acquire(call(1)).await else {
        panic!("the cooldown was forgotten");
    };
    assert_eq!(reason, Reason::CoolingDown);
    sleep(SECOND * 9).await;
    let names = std::iter::from_fn(|| events.try_recv()).map(|event| event.name());
    assert_eq!(
        names.filter(|name| *name == "retry_window.release").count(),
        1
    );
}
