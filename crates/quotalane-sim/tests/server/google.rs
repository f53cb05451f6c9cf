use quotalane_sim::emulator::Limit;
use serde_json::{Value, json};

use crate::{GENERATE, MINUTE, Rig, events, header, message, read};

const STREAM: &str = "/v1/models/m:streamGenerateContent";

#[tokio::test]
async fn only_the_prompt_is_charged() {
    let rig = Rig::new([]).await;
    let mut body = rig.contents(100);
    body["generationConfig"] = json!({ "maxOutputTokens": 5 });

    let reply: Value = read(rig.post(GENERATE, &body).await).await;

    assert_eq!(reply["usageMetadata"]["totalTokenCount"], 105);
    assert_eq!(reply["candidates"][0]["finishReason"], "MAX_TOKENS");
    assert_eq!(rig.emulator.totals().charged.tokens, 100);
}

#[tokio::test]
async fn a_stream_is_events_or_one_array_with_cumulative_usage() {
    let rig = Rig::new([]).await;

    let sse = rig
        .post(&format!("{STREAM}?key=k&alt=sse"), &rig.contents(9))
        .await
        .text()
        .await
        .unwrap();
    let array: Vec<Value> = read(rig.post(STREAM, &rig.contents(9)).await).await;

    assert!(sse.ends_with("}\r\n\r\n"));
    for chunks in [events(&sse), array] {
        let counts: Vec<_> = chunks
            .iter()
            .map(|chunk| &chunk["usageMetadata"]["candidatesTokenCount"])
            .collect();
        assert_eq!(counts, [4, 8, 12, 16]);
    }
}

#[tokio::test]
async fn each_item_of_an_embedding_batch_is_a_request() {
    let rig = Rig::new([]).await;
    let item = json!({ "model": "models/m", "content": { "parts": [{ "text": rig.emulator.prompt(5) }] } });
    let batch = json!({ "requests": [item, item, item] });

    let many: Value = read(rig.post("/v1/models/m:batchEmbedContents", &batch).await).await;
    let one: Value = read(
        rig.post("/v1/models/gemini-embedding-001:embedContent", &item)
            .await,
    )
    .await;

    assert_eq!(many["embeddings"].as_array().unwrap().len(), 3);
    assert_eq!(many["usageMetadata"]["promptTokenCount"], 15);
    assert!(one["embedding"]["values"].is_array() && one["usageMetadata"].is_null());
    assert_eq!(rig.emulator.totals().charged.requests, 4);
}

#[tokio::test]
async fn gemini_explains_a_refusal_in_the_body_alone() {
    let rig = Rig::new([Limit::tokens(150, MINUTE)]).await;
    rig.post(GENERATE, &rig.contents(100)).await;

    let refused = rig.post(STREAM, &rig.contents(100)).await;

    assert_eq!(
        (refused.status().as_u16(), header(&refused, "retry-after")),
        (429, None)
    );
    let details = &read::<Value>(refused).await[0]["error"]["details"];
    assert_eq!(details[0]["violations"][0]["quotaValue"], "150");
    assert!(
        details[0]["violations"][0]["quotaId"]
            .as_str()
            .unwrap()
            .contains("PerMinute")
    );
    let delay = details[1]["retryDelay"]
        .as_str()
        .unwrap()
        .strip_suffix('s')
        .unwrap();
    assert!((50.0..=60.0).contains(&delay.parse::<f64>().unwrap()));
}

#[tokio::test]
async fn vertex_predicts_embeddings_and_refuses_without_details() {
    let rig = Rig::new([Limit::requests(1, MINUTE)]).await;
    let instances = json!({ "instances": [{ "content": rig.emulator.prompt(6) }] });

    let path = "/v1beta1/projects/p/locations/l/publishers/google/models/m:predict";
    let embedded: Value = read(rig.post(path, &instances).await).await;
    let path = "/v1/publishers/google/models/m:generateContent";
    let refused: Value = read(rig.post(path, &rig.contents(1)).await).await;

    assert_eq!(
        embedded["predictions"][0]["embeddings"]["statistics"]["token_count"],
        6
    );
    assert!(message(&refused).starts_with("Resource exhausted"));
    assert!(refused["error"]["details"].is_null());
}
