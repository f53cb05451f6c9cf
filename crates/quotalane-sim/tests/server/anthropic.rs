use jiff::Timestamp;
use quotalane_sim::emulator::{CACHED_TOKENS_HEADER, Limit};
use serde_json::Value;

use crate::{MESSAGES, MINUTE, Rig, events, header, message, read};

#[tokio::test]
async fn cache_reads_are_reported_apart_and_not_charged() {
    let rig = Rig::new([
        Limit::input_tokens(30_000, MINUTE),
        Limit::output_tokens(8_000, MINUTE),
    ])
    .await;

    let request = rig.request(MESSAGES, &rig.messages(10_300, false));
    let response = request
        .header(CACHED_TOKENS_HEADER, 8_000)
        .send()
        .await
        .unwrap();

    let limits = |name: &str| header(&response, &format!("anthropic-ratelimit-{name}")).unwrap();
    assert_eq!(limits("input-tokens-remaining"), "28000");
    assert_eq!(limits("tokens-limit"), "38000");
    assert!(limits("input-tokens-reset").parse::<Timestamp>().unwrap() > Timestamp::now());
    let usage = &read::<Value>(response).await["usage"];
    assert_eq!(
        [&usage["input_tokens"], &usage["cache_read_input_tokens"]],
        [2_300, 8_000]
    );
    assert_eq!(rig.emulator.totals().charged.tokens, 2_316);
}

#[tokio::test]
async fn a_stream_repeats_cumulative_usage_directly_and_at_vertex() {
    let rig = Rig::new([]).await;
    for path in [
        MESSAGES,
        "/v1/projects/p/locations/l/publishers/anthropic/models/m@1:streamRawPredict",
    ] {
        let stream = rig
            .post(path, &rig.messages(100, true))
            .await
            .text()
            .await
            .unwrap();

        let events: Vec<Value> = events(&stream);
        let [start, .., delta, stop] = events.as_slice() else {
            panic!("too few events in {stream}");
        };
        assert!(stream.starts_with("event: message_start\n"));
        assert_eq!(start["message"]["usage"]["input_tokens"], 100);
        assert_eq!(
            [
                &delta["usage"]["input_tokens"],
                &delta["usage"]["output_tokens"]
            ],
            [100, 16]
        );
        assert_eq!(stop["type"], "message_stop");
    }
}

#[tokio::test]
async fn output_is_not_reserved_but_its_debt_blocks_the_next_call() {
    let rig = Rig::new([Limit::output_tokens(10, MINUTE)]).await;

    let first = rig.post(MESSAGES, &rig.messages(1, false)).await;
    let second = rig.post(MESSAGES, &rig.messages(1, false)).await;

    assert_eq!([first.status(), second.status()], [200, 429]);
    assert!(header(&second, "retry-after").is_some());
    assert_eq!(
        read::<Value>(second).await["error"]["type"],
        "rate_limit_error"
    );
}

#[tokio::test]
async fn a_refusal_names_the_limit() {
    let rig = Rig::new([Limit::input_tokens(2_050, MINUTE)]).await;

    let body = read(rig.post(MESSAGES, &rig.messages(3_000, false)).await).await;

    assert!(message(&body).contains("rate limit of 2,050 input tokens per minute"));
}
