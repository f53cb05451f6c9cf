//! A call that kills its actor every time.

use std::time::Duration;

use quotalane_core::{FailPoint, Step};
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::restarts;
use crate::{Call, Error, Runtime};

const SECOND: Duration = Duration::from_secs(1);

async fn poisoned_at(step: Step) -> Runtime {
    let mut builder = Runtime::builder("models.m.max_concurrency = 1".parse().unwrap());
    builder.fail_point = FailPoint::new(move |at, request| {
        if at == step && request.is_some_and(|it| it.who.tenant.as_deref() == Some("poison")) {
            std::panic::resume_unwind(Box::new("poisoned"));
        }
    });
    builder.start().await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn it_fails_alone_however_many_there_are() {
    for step in [Step::Granting, Step::Queueing, Step::Removing] {
        let runtime = poisoned_at(step).await;
        let (gate, mut events) = (runtime.gate(), runtime.events());
        let running = gate.acquire(Call::new("m")).await.unwrap();
        let callers: JoinSet<_> = (0..40)
            .map(|index| {
                let (gate, is_poison) = (gate.clone(), index % 2 == 0);
                let mut call = Call::new("m");
                if is_poison {
                    // To be removed, its time has to run out.
                    let wait = if step == Step::Removing {
                        SECOND
                    } else {
                        SECOND * 20
                    };
                    call = call.tenant("poison").max_wait(wait);
                }
                async move { (is_poison, gate.acquire(call).await.map(drop)) }
            })
            .collect();
        sleep(SECOND * 2).await;
        drop(running);

        for (is_poison, answer) in callers.join_all().await {
            match answer {
                Err(Error::Crashed { .. }) if is_poison => {}
                Ok(()) if !is_poison => {}
                other => panic!("in {step:?}, with poison {is_poison}: {other:?}"),
            }
        }
        assert!(!restarts(&mut events).is_empty());
        let status = gate.status("m").await.unwrap();
        assert_eq!((status.queued, status.in_flight), (0, 0), "in {step:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn with_nobody_waiting_it_is_charged_nothing_and_a_bypass_still_goes() {
    let runtime = poisoned_at(Step::Granting).await;
    let (gate, poison) = (runtime.gate(), Call::new("m").tenant("poison"));

    let error = gate.acquire(poison.clone()).await.unwrap_err();

    assert!(matches!(error, Error::Crashed { .. }) && error.retry_at().is_none());
    assert!(gate.acquire(poison.bypass()).await.is_ok());
    assert!(gate.try_acquire(Call::new("m")).await.is_ok());
}
