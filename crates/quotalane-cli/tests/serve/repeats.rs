use quotalane_sim::emulator::Fault;
use reqwest::RequestBuilder;

use crate::rig::{CHAT, Rig, ask, header, outcome};

const MODEL: &str = "models.m = { provider = 'openai', rpm = 1000 }";

fn keyed(request: RequestBuilder) -> RequestBuilder {
    request.header("idempotency-key", "order-1")
}

/// Where the reply came from, and its body.
async fn answer(request: RequestBuilder) -> (String, String) {
    let reply = request.send().await.unwrap().error_for_status().unwrap();
    (
        header(&reply, "x-quotalane-replayed").to_owned(),
        reply.text().await.unwrap(),
    )
}

#[tokio::test]
async fn a_key_replays_its_reply_to_its_own_tenant_and_request_only() {
    let rig = Rig::start(MODEL).await;
    let (_, first) = answer(keyed(rig.chat())).await;

    assert_eq!(
        answer(keyed(rig.chat())).await,
        ("idempotency".into(), first)
    );
    assert_eq!(
        outcome(keyed(rig.post(CHAT, ask("m", "Other")))).await,
        "422 IDEMPOTENCY_CONFLICT"
    );
    assert_eq!(rig.emulator.requests().len(), 1);

    assert_eq!(
        answer(keyed(rig.chat()).header("x-quotalane-tenant", "b"))
            .await
            .0,
        ""
    );
    assert_eq!(answer(rig.chat()).await.0, "");
}

#[tokio::test]
async fn a_repeat_joins_a_stream_in_flight() {
    let rig = Rig::start(MODEL).await;
    let (first, latch) = rig.paused(keyed(rig.stream())).await;
    let repeat = tokio::spawn(answer(keyed(rig.stream())));
    assert_eq!(outcome(keyed(rig.chat())).await, "422 IDEMPOTENCY_CONFLICT");

    latch.release();

    assert_eq!(
        repeat.await.unwrap(),
        ("idempotency".into(), first.text().await.unwrap())
    );
    assert_eq!(rig.emulator.requests().len(), 1);
}

#[tokio::test]
async fn a_call_that_failed_broke_or_was_left_can_be_made_again() {
    let rig = Rig::start(MODEL).await;
    rig.emulator.script(Fault::BadRequest);
    assert_eq!(outcome(keyed(rig.stream())).await, "400");
    rig.emulator.script(Fault::CutStream);
    let cut = async { keyed(rig.stream()).send().await?.text().await };
    assert!(cut.await.is_err());
    drop(rig.paused(keyed(rig.stream())).await.0);

    let (source, text) = answer(keyed(rig.stream())).await;

    assert!(source.is_empty() && text.ends_with("data: [DONE]\n\n"));
}

#[tokio::test]
async fn a_reply_too_large_to_keep_is_not_paid_for_twice() {
    let rig = Rig::start(&format!("{MODEL}\nidempotency.max_size = '16 KiB'")).await;
    let long = || {
        let body =
            serde_json::json!({ "model": "m", "messages": [{ "role": "user", "content": "Hi" }] });
        keyed(rig.post(CHAT, body)).header(quotalane_sim::emulator::OUTPUT_TOKENS_HEADER, 4_000)
    };

    assert_eq!(outcome(long()).await, "200");
    assert_eq!(outcome(long()).await, "422 IDEMPOTENCY_CONFLICT");
}

#[tokio::test]
async fn the_cache_answers_its_own_tenant_without_using_quota() {
    let rig = Rig::start("models.m = { provider = 'openai', rpm = 1 }\n[cache]").await;
    let (_, first) = answer(rig.chat()).await;

    assert_eq!(answer(rig.chat()).await, ("cache".into(), first));
    for miss in [
        rig.chat().header("x-quotalane-tenant", "b"),
        rig.chat().header("cache-control", "no-cache"),
        rig.chat().header("cache-control", "max-age=0, no-store"),
        rig.post(CHAT, ask("m", "Other")),
    ] {
        assert_eq!(
            outcome(miss.header("x-quotalane-max-wait-ms", 0)).await,
            "503 CAPACITY_EXCEEDED"
        );
    }
}
