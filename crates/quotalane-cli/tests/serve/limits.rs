use http::{HeaderMap, StatusCode};
use quotalane_sim::emulator::Fault;

use crate::rig::{CHAT, Rig, ask, first_words, outcome};

async fn gateway(keys: &str) -> Rig {
    Rig::start(&format!(
        "models.m = {{ provider = 'openai', max_concurrency = 1 }}\n[gateway]\n{keys}"
    ))
    .await
}

fn head(framing: &str) -> String {
    format!("POST {CHAT} HTTP/1.1\r\nhost: localhost\r\n{framing}\r\n\r\n")
}

#[tokio::test]
async fn a_body_over_the_limit_is_refused_whether_declared_or_not() {
    let rig = gateway("max_body_size = '64 KiB'").await;
    let sized = |bytes| rig.post(CHAT, ask("m", &"x".repeat(bytes)));
    let chunks = format!("8000\r\n{}\r\n", "x".repeat(0x8000)).repeat(3);

    assert_eq!(outcome(sized(60_000)).await, "200");
    assert_eq!(outcome(sized(8 << 20)).await, "413 REQUEST_TOO_LARGE");
    for request in [
        head("content-length: 99999999999"),
        head("transfer-encoding: chunked") + &chunks,
    ] {
        assert!(
            first_words(&mut rig.raw(&request).await)
                .await
                .starts_with("HTTP/1.1 413")
        );
    }
}

#[tokio::test]
async fn json_may_nest_only_so_deep() {
    let rig = gateway("").await;
    let nested = |depth| {
        let inner = format!("{{\"x\":{}{},", "[".repeat(depth), "]".repeat(depth));
        rig.post(CHAT, ask("m", "Hi").to_string().replacen('{', &inner, 1))
    };

    assert_eq!(outcome(nested(100)).await, "200");
    assert_eq!(outcome(nested(256)).await, "400 INVALID_REQUEST");
    assert_eq!(outcome(nested(1_000_000)).await, "400 INVALID_REQUEST");
}

#[tokio::test]
async fn batch_work_cannot_take_all_the_room_for_bodies() {
    let rig = gateway("max_body_size = '100 KB'\nmax_queued_size = '200 KB'").await;
    let large = |lane| {
        rig.post(CHAT, ask("m", &"x".repeat(60_000)))
            .header("x-quotalane-lane", lane)
    };
    let (_stream, latch) = rig.paused(rig.stream()).await;
    let mut waiting: tokio::task::JoinSet<_> = (0..2).map(|_| outcome(large("bulk"))).collect();
    rig.until_queued("bulk", 2).await;

    assert_eq!(outcome(large("bulk")).await, "503 GATEWAY_BUSY");
    waiting.spawn(outcome(large("interactive")));
    rig.until_queued("interactive", 1).await;
    assert_eq!(outcome(large("interactive")).await, "503 GATEWAY_BUSY");

    latch.release();
    assert_eq!(waiting.join_all().await, ["200"; 3]);
    assert_eq!(outcome(large("bulk")).await, "200");
}

#[tokio::test]
async fn a_client_that_stops_sending_is_dropped() {
    let rig = gateway("client_timeout = '300ms'").await;

    let mut in_headers = rig.raw("POST /v1/chat").await;
    let mut in_body = rig.raw(&(head("content-length: 100") + "{")).await;

    assert_eq!(first_words(&mut in_headers).await, "");
    assert!(first_words(&mut in_body).await.starts_with("HTTP/1.1 408"));
}

#[tokio::test]
async fn a_client_that_stops_reading_holds_the_stream_back_and_then_loses_its_permit() {
    let rig = gateway("client_timeout = '2s'").await;
    let event = format!(": {}\n\n", "x".repeat(1 << 16));
    rig.emulator.script(Fault::Raw {
        status: StatusCode::OK,
        headers: HeaderMap::from_iter([(
            http::header::CONTENT_TYPE,
            "text/event-stream".parse().unwrap(),
        )]),
        body: event.repeat(1 << 10).into(),
    });
    let unread = rig.stream().send().await.unwrap();

    assert_eq!(outcome(rig.chat()).await, "200");

    assert!(unread.bytes().await.is_err(), "all of it was buffered");
}

#[tokio::test]
async fn a_connection_past_the_limit_is_told_so() {
    let rig = gateway("max_connections = 1").await;
    let mut first = rig
        .raw("GET /healthz HTTP/1.1\r\nhost: localhost\r\n\r\n")
        .await;
    assert!(first_words(&mut first).await.starts_with("HTTP/1.1 200"));

    assert_eq!(outcome(rig.chat()).await, "503 GATEWAY_BUSY");
    assert_eq!(outcome(rig.get("/healthz")).await, "200");
}
