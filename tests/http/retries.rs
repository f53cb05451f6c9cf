//! A provider's error is retried by its cause, or handed back.

use std::time::Duration;

use jiff::Timestamp;
use quotalane::{Call, CallOutcome, Error, FailureKind, Reason, Resource, Runtime, State};
use quotalane_sim::emulator::Fault;
use tokio::time::Instant;

use crate::apis::{ANTHROPIC, AZURE_CHAT, CHAT, GEMINI, GEMINI_ARRAY, VERTEX_CLAUDE};
use crate::client::{Client, Way};
use crate::rig::{ROOMY, RequestExt, Rig, explanation, json};

every_way!(
    a_retry_never_goes_before_the_hint,
    a_date_in_retry_after_is_waited_out,
    a_long_hint_is_returned_and_holds_later_calls,
    a_daily_gemini_quota_holds_until_pacific_midnight,
    an_overload_is_retried_without_a_cooldown,
    an_error_in_a_plain_200_is_retried,
    a_permanent_error_is_sent_once,
    the_last_response_is_returned_whole,
);

async fn a_retry_never_goes_before_the_hint(way: Way) {
    let hint = Duration::from_millis(80);
    for api in [CHAT, CHAT.streamed(), AZURE_CHAT, GEMINI, GEMINI_ARRAY] {
        let mut rig = Rig::new(way).await;
        let retry_after = Some(hint);
        rig.emulator.script(Fault::RateLimit { retry_after });

        rig.text(rig.request(api, 100)).await;

        let [first, second] = rig.emulator.requests().try_into().unwrap();
        assert!(second.arrived - first.arrived >= hint, "{api:?}");
        assert_eq!((first.headers, first.body), (second.headers, second.body));
        let log = rig.log();
        assert_eq!(log.failures(), [FailureKind::RateLimited], "{api:?}");
        assert_eq!(log.ending(), (CallOutcome::Completed, 2));
        assert_eq!(rig.used(Resource::Requests).await, 2);
    }
}

async fn a_date_in_retry_after_is_waited_out(way: Way) {
    let rig = Rig::new(way).await;
    let retry_after = Duration::from_millis(100);
    (rig.emulator).script(Fault::RateLimitWithDate { retry_after });

    rig.text(rig.request(ANTHROPIC, 100)).await;

    let [first, second] = rig.emulator.requests().try_into().unwrap();
    assert!(second.arrived - first.arrived >= retry_after);
}

async fn a_long_hint_is_returned_and_holds_later_calls(way: Way) {
    let wait = Duration::from_secs(300);
    let retry_after = Some(wait);
    for fault in [
        Fault::RateLimit { retry_after },
        Fault::RateLimitWithDate { retry_after: wait },
    ] {
        let rig = Rig::new(way).await;
        let earliest = Instant::now() + wait;
        rig.emulator.script(fault);

        let response = rig.send(rig.request(ANTHROPIC, 100)).await;
        let at_once = Call::from_request().max_wait(Duration::ZERO);
        let held = rig.refusal(rig.request(ANTHROPIC, 100).call(at_once)).await;

        assert_eq!(response.status(), 429);
        assert!(response.headers().contains_key("retry-after"));
        for (error, expected) in [
            (explanation(&response), Reason::ProviderRefused),
            (&held, Reason::CoolingDown),
        ] {
            assert!(matches!(error, Error::RateLimited { reason, .. } if *reason == expected));
            assert!(error.retry_at().unwrap() >= earliest);
        }
        assert_eq!(rig.sent(), 1);
    }
}

async fn a_daily_gemini_quota_holds_until_pacific_midnight(way: Way) {
    let mut rig = Rig::new(way).await;
    let noon: Timestamp = "2026-01-15T12:00:00-08:00".parse().unwrap();
    let midnight = Instant::now() + Duration::from_secs(12 * 3_600);
    let builder = Runtime::builder(ROOMY.parse().unwrap()).wall_time(noon);
    rig.runtime = builder.start().await.unwrap();
    rig.client = Client::new(way, rig.runtime.gate(), Call::from_request());
    rig.emulator.script(Fault::DailyQuota);

    let response = rig.send(rig.request(GEMINI, 100)).await;

    let Error::RateLimited {
        retry_at,
        quota_metric,
        ..
    } = explanation(&response)
    else {
        panic!("{response:?}");
    };
    assert!(*retry_at >= midnight);
    // The cooldown adds a little jitter.
    assert!(*retry_at < midnight + Duration::from_secs(60));
    assert!(quota_metric.is_some());
    let state = rig.status().await.state;
    assert!(matches!(state, State::CoolingDown { until, .. } if until >= midnight));
    assert_eq!(rig.sent(), 1);
}

async fn an_overload_is_retried_without_a_cooldown(way: Way) {
    for api in [CHAT, ANTHROPIC.streamed(), GEMINI_ARRAY, VERTEX_CLAUDE] {
        let mut rig = Rig::new(way).await;
        rig.emulator.script(Fault::Overload);
        rig.emulator.script(Fault::ServerError);

        rig.text(rig.request(api, 100)).await;

        let log = rig.log();
        let causes = [FailureKind::Overloaded, FailureKind::Transient];
        assert_eq!(log.failures(), causes, "{api:?}");
        assert_eq!(log.ending(), (CallOutcome::Completed, 3));
        assert!(log.named("retry_window").is_empty());
        let [first, second, _] = rig.emulator.requests().try_into().unwrap();
        assert!(second.arrived - first.arrived >= Duration::from_millis(6));
    }
}

async fn an_error_in_a_plain_200_is_retried(way: Way) {
    for api in [CHAT, ANTHROPIC, GEMINI] {
        let mut rig = Rig::new(way).await;
        rig.emulator.script(Fault::OverloadEvent);

        let reply = json(rig.text(rig.request(api, 100)).await);

        assert!(reply["error"].is_null(), "{reply}");
        assert_eq!(rig.log().failures(), [FailureKind::Overloaded], "{api:?}");
    }
}

async fn a_permanent_error_is_sent_once(way: Way) {
    for api in [CHAT, AZURE_CHAT, ANTHROPIC, GEMINI, GEMINI_ARRAY] {
        for (fault, status) in [(Fault::InsufficientQuota, 429), (Fault::BadRequest, 400)] {
            let rig = Rig::new(way).await;
            rig.emulator.script(fault);

            let response = rig.send(rig.request(api, 100)).await;

            assert_eq!(response.status(), status);
            let error = explanation(&response);
            assert!(matches!(error, Error::PermanentFailure { .. }), "{api:?}");
            assert_eq!(rig.sent(), 1);
            let status = rig.status().await;
            assert_eq!((status.state, status.in_flight), (State::Ready, 0));
        }
    }
}

async fn the_last_response_is_returned_whole(way: Way) {
    let rig = Rig::new(way).await;
    // The last is longer than what is read to classify it.
    let page = "busy ".repeat(200_000);
    for (id, body) in [("1", "busy"), ("2", "busy"), ("3", &page)] {
        rig.script_reply(503, &[("x-request-id", id)], body.to_owned());
    }

    let response = rig.send(rig.request(CHAT, 100)).await;

    assert_eq!(response.status(), 503);
    assert_eq!(response.headers()["x-request-id"], "3");
    let error = explanation(&response);
    assert!(matches!(error, Error::TransientFailure { attempts: 3, .. }));
    assert_eq!(rig.status().await.in_flight, 0);
    assert!(response.text().await.unwrap() == page);
}
