use std::time::Duration;

use quotalane_sim::emulator::{Config, Fault, Latch, Latency, OUTPUT_TOKENS_HEADER};
use serde_json::json;
use tokio::time::{Instant, sleep, timeout};

use crate::{CHAT, MESSAGES, MINUTE, Rig};

#[tokio::test]
async fn requests_are_recorded_as_they_were_sent() {
    let rig = Rig::new([]).await;
    let body = rig.messages(3, false);
    rig.emulator.script(Fault::ServerError);
    rig.post(MESSAGES, &body).await;
    let between = Instant::now();
    rig.request("/v1/chat/completions?trace=1", &body)
        .bearer_auth("key")
        .send()
        .await
        .unwrap();

    let [first, second] = rig.emulator.requests().try_into().unwrap();

    assert_eq!([first.status.unwrap(), second.status.unwrap()], [500, 200]);
    assert!(first.arrived <= between && between <= second.arrived);
    assert_eq!(
        (second.path.as_str(), second.query.as_deref()),
        (CHAT, Some("trace=1"))
    );
    assert_eq!(second.headers["authorization"], "Bearer key");
    assert_eq!(second.body, body.to_string());
}

#[tokio::test]
async fn malformed_requests_are_refused_and_leave_the_script_alone() {
    let rig = Rig::new([]).await;
    rig.emulator.script(Fault::Overload);
    let good = rig.messages(1, false);

    for (request, status) in [
        (rig.request(CHAT, &good).body("{"), 400),
        (rig.request(CHAT, &json!([1])), 400),
        (rig.request(CHAT, &json!({ "model": "m" })), 400),
        (
            rig.request(CHAT, &json!({ "model": "m".repeat(300), "messages": [] })),
            400,
        ),
        (
            rig.request(
                CHAT,
                &json!({ "model": "m", "messages": [], "max_tokens": -1 }),
            ),
            400,
        ),
        (
            rig.request(MESSAGES, &json!({ "model": "m", "messages": [] })),
            400,
        ),
        (
            rig.request("/v1/embeddings", &json!({ "model": "m", "input": [] })),
            400,
        ),
        (
            rig.request(CHAT, &good)
                .header(OUTPUT_TOKENS_HEADER, "many"),
            400,
        ),
        (
            rig.request(CHAT, &good)
                .header(OUTPUT_TOKENS_HEADER, u64::MAX),
            400,
        ),
        (rig.request("/v1/models/m:dance", &good), 404),
        (rig.client.get(rig.emulator.url() + CHAT), 404),
        (rig.request(CHAT, &good), 503),
    ] {
        assert_eq!(request.send().await.unwrap().status(), status);
    }
    assert_eq!(rig.emulator.totals().accepted, 0);
}

#[tokio::test]
async fn plain_and_streamed_replies_take_the_configured_time() {
    let (trip, generation) = (Duration::from_millis(20), Duration::from_millis(90));
    let rig = Rig::with(Config {
        trip: Latency::exactly(trip),
        generation: Latency::exactly(generation),
        ..Config::default()
    })
    .await;

    for stream in [false, true] {
        let sent = Instant::now();
        rig.post(CHAT, &rig.messages(1, stream))
            .await
            .bytes()
            .await
            .unwrap();
        assert!(sent.elapsed() >= trip + generation);
    }
}

#[tokio::test]
async fn a_client_that_leaves_ends_its_call() {
    let rig = Rig::with(Config {
        generation: Latency::exactly(10 * MINUTE),
        ..Config::default()
    })
    .await;
    let response = rig.post(CHAT, &rig.messages(1, true)).await;
    assert_eq!(rig.emulator.totals().in_flight, 1);

    drop(response);

    let ended = async {
        while rig.emulator.totals().in_flight > 0 {
            sleep(Duration::from_millis(5)).await;
        }
    };
    timeout(Duration::from_secs(10), ended).await.unwrap();
}

#[tokio::test]
async fn dropping_the_emulator_closes_open_streams() {
    let rig = Rig::new([]).await;
    rig.emulator.script(Fault::PausedStream(Latch::new()));
    let response = rig.post(CHAT, &rig.messages(1, true)).await;

    drop(rig.emulator);

    assert!(!response.bytes().await.unwrap_err().is_timeout());
}
