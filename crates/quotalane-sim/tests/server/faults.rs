use std::time::Duration;

use async_openai::types::responses::ResponseStreamEvent;
use jiff::{Timestamp, fmt::rfc2822::DateTimeParser};
use quotalane_sim::emulator::{Fault, Latch};
use reqwest::{
    StatusCode,
    header::{HeaderMap, HeaderName, HeaderValue},
};
use serde_json::{Value, json};
use tokio::time::timeout;

use crate::{CHAT, GENERATE, MESSAGES, Rig, events, header, message, read};

#[tokio::test]
async fn faults_apply_in_order_in_each_dialect_and_charge_nothing() {
    let rig = Rig::new([]).await;
    let cases = [
        (
            Fault::InsufficientQuota,
            CHAT,
            429,
            "/error/code",
            "insufficient_quota",
        ),
        (
            Fault::InsufficientQuota,
            MESSAGES,
            429,
            "/error/details/error_code",
            "enforced_spend_limit_reached",
        ),
        (
            Fault::DailyQuota,
            GENERATE,
            429,
            "/error/details/1/retryDelay",
            "5s",
        ),
        (
            Fault::DailyQuota,
            GENERATE,
            429,
            "/error/details/0/violations/0/quotaId",
            "GenerateRequestsPerDayPerProjectPerModel",
        ),
        (
            Fault::Overload,
            CHAT,
            503,
            "/error/code",
            "server_is_overloaded",
        ),
        (
            Fault::Overload,
            MESSAGES,
            529,
            "/error/type",
            "overloaded_error",
        ),
        (
            Fault::Overload,
            GENERATE,
            503,
            "/error/status",
            "UNAVAILABLE",
        ),
        (
            Fault::BadRequest,
            CHAT,
            400,
            "/error/type",
            "invalid_request_error",
        ),
        (
            Fault::ServerError,
            MESSAGES,
            500,
            "/error/type",
            "api_error",
        ),
    ];
    for (fault, ..) in &cases {
        rig.emulator.script(fault.clone());
    }

    for (fault, path, status, pointer, marker) in cases {
        let body = if path == GENERATE {
            rig.contents(1)
        } else {
            rig.messages(1, false)
        };
        let response = rig.post(path, &body).await;
        assert_eq!(response.status(), status, "{fault:?}");
        assert_eq!(
            read::<Value>(response).await.pointer(pointer).unwrap(),
            marker
        );
    }
    assert_eq!(rig.post(CHAT, &rig.messages(1, false)).await.status(), 200);
    assert_eq!(rig.emulator.totals().charged.requests, 1);
}

#[tokio::test]
async fn a_rate_limit_has_a_delay_a_date_or_no_hint() {
    let rig = Rig::new([]).await;
    let retry_after = Duration::from_millis(1_500);
    rig.emulator.script(Fault::RateLimit {
        retry_after: Some(retry_after),
    });
    rig.emulator
        .script(Fault::RateLimitWithDate { retry_after });
    rig.emulator.script(Fault::RateLimit { retry_after: None });
    let earliest = Timestamp::now() + retry_after;
    let body = rig.messages(1, false);

    let delay = rig.post(CHAT, &body).await;
    let date = rig.post(CHAT, &body).await;
    let bare = rig.post(CHAT, &body).await;

    assert_eq!(header(&delay, "retry-after"), Some("2"));
    assert!(message(&read(delay).await).ends_with("Please try again in 1.5s."));
    let date = DateTimeParser::new()
        .parse_timestamp(header(&date, "retry-after").unwrap())
        .unwrap();
    assert!(earliest <= date && date <= Timestamp::now() + 2 * retry_after);
    assert_eq!(header(&bare, "retry-after"), None);
    assert!(!message(&read(bare).await).contains("try again"));
}

#[tokio::test]
async fn an_error_event_follows_the_first_chunk_under_200() {
    let rig = Rig::new([]).await;
    let stream = async |fault, path, body: Value| {
        rig.emulator.script(fault);
        let response = rig.post(path, &body).await;
        assert_eq!(response.status(), 200);
        response.text().await.unwrap()
    };

    let chat = stream(Fault::OverloadEvent, CHAT, rig.messages(1, true)).await;
    assert_eq!(
        events::<Value>(&chat)[1]["error"]["code"],
        "server_is_overloaded"
    );

    let claude = stream(Fault::OverloadEvent, MESSAGES, rig.messages(1, true)).await;
    assert!(claude.contains("event: error\n"));
    assert_eq!(
        events::<Value>(&claude)[1]["error"]["type"],
        "overloaded_error"
    );

    let body = json!({ "model": "m", "input": "hi", "stream": true });
    let responses = stream(Fault::RateLimitEvent, "/v1/responses", body).await;
    let Some(ResponseStreamEvent::ResponseError(error)) = events(&responses).pop() else {
        panic!("no error event in {responses}");
    };
    assert_eq!(error.code.as_deref(), Some("rate_limit_exceeded"));

    let sse = stream(
        Fault::OverloadEvent,
        "/v1/models/m:streamGenerateContent?alt=sse",
        rig.contents(1),
    )
    .await;
    let bare: Value = serde_json::from_str(sse.split_once("\r\n\r\n").unwrap().1).unwrap();
    assert_eq!(bare["error"]["code"], 503);

    let array = stream(
        Fault::OverloadEvent,
        "/v1/models/m:streamGenerateContent",
        rig.contents(1),
    )
    .await;
    assert_eq!(
        serde_json::from_str::<Value>(&array).unwrap()[1]["error"]["code"],
        503
    );
}

#[tokio::test]
async fn a_cut_reply_delivers_its_start_and_then_fails() {
    let rig = Rig::new([]).await;
    for stream in [true, false] {
        rig.emulator.script(Fault::CutStream);

        let mut response = rig.post(CHAT, &rig.messages(1, stream)).await;

        assert!(response.chunk().await.unwrap().is_some());
        assert!(!response.chunk().await.unwrap_err().is_timeout());
    }
    assert_eq!(
        (
            rig.emulator.totals().accepted,
            rig.emulator.totals().in_flight
        ),
        (2, 0)
    );
}

#[tokio::test]
async fn a_paused_stream_stays_in_flight_until_released() {
    let rig = Rig::new([]).await;
    let latch = Latch::new();
    rig.emulator.script(Fault::PausedStream(latch.clone()));
    let mut response = rig.post(CHAT, &rig.messages(1, true)).await;
    response.chunk().await.unwrap().unwrap();

    timeout(Duration::from_millis(50), response.chunk())
        .await
        .unwrap_err();
    assert_eq!(rig.emulator.totals().in_flight, 1);
    latch.release();

    assert!(response.text().await.unwrap().ends_with("[DONE]\n\n"));
    assert_eq!(rig.emulator.totals().in_flight, 0);
}

#[tokio::test]
async fn a_raw_reply_arrives_untouched() {
    let rig = Rig::new([]).await;
    let bytes: &[u8] = b"\x1f\x8b\xff";
    rig.emulator.script(Fault::Raw {
        status: StatusCode::IM_A_TEAPOT,
        headers: HeaderMap::from_iter([(
            HeaderName::from_static("x-note"),
            HeaderValue::from_static("raw"),
        )]),
        body: bytes.into(),
    });

    let response = rig.post(CHAT, &rig.messages(1, false)).await;

    assert_eq!(response.status(), 418);
    assert_eq!(
        [
            header(&response, "x-note"),
            header(&response, "content-type")
        ],
        [Some("raw"), None]
    );
    assert_eq!(response.bytes().await.unwrap(), bytes);
}

#[tokio::test]
async fn every_nth_call_fails_in_turn_as_an_overload_and_a_server_error_until_turned_off() {
    let rig = Rig::new([]).await;
    let body = rig.messages(1, false);
    let mut statuses = Vec::new();
    for (nth, calls) in [(2, 6), (0, 2)] {
        rig.emulator.fail_every(nth);
        for _ in 0..calls {
            statuses.push(rig.post(CHAT, &body).await.status().as_u16());
        }
    }

    assert_eq!(statuses, [200, 503, 200, 500, 200, 503, 200, 200]);
}
