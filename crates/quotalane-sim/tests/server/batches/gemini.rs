use quotalane_sim::emulator::BatchFault;
use serde_json::{Value, json};

use super::{column, text};
use crate::{Rig, read};

/// Returns the path of a batch whose second item is malformed.
async fn create(rig: &Rig, name: &str) -> String {
    let requests = json!([
        { "request": rig.contents(7), "metadata": { "key": "a", "more": 1 } },
        { "request": {}, "metadata": { "key": "b" } },
    ]);
    let input = json!({ "requests": { "requests": requests } });
    let body = json!({ "batch": { "displayName": name, "inputConfig": input } });
    let batch: Value = read(
        rig.post("/v1beta/models/m:batchGenerateContent", &body)
            .await,
    )
    .await;
    format!("/v1beta/{}", text(&batch["name"]))
}

fn results(batch: &Value) -> &[Value] {
    let output = &batch["metadata"]["output"];
    output["inlinedResponses"]["inlinedResponses"]
        .as_array()
        .unwrap()
}

#[tokio::test]
async fn results_are_inline_with_each_items_metadata() {
    let rig = Rig::new([]).await;
    let path = create(&rig, "one").await;

    assert_eq!(
        rig.json(&path).await["metadata"]["state"],
        "BATCH_STATE_RUNNING"
    );
    let batch = rig.json(&path).await;

    assert_eq!(batch["metadata"]["state"], "BATCH_STATE_SUCCEEDED");
    let results = results(&batch);
    assert_eq!(results[0]["error"]["code"], 3);
    assert_eq!(results[1]["metadata"], json!({ "key": "a", "more": 1 }));
    assert_eq!(
        results[1]["response"]["usageMetadata"]["promptTokenCount"],
        7
    );
    assert_eq!(rig.emulator.batches(), [["a", "b"]]);
}

#[tokio::test]
async fn a_batch_that_expires_fails_or_is_cancelled_says_which() {
    let rig = Rig::new([]).await;
    rig.emulator
        .script_batch(BatchFault::Expired { finished: 1 });
    rig.emulator.script_batch(BatchFault::Failed);
    let expired = rig.ended(&create(&rig, "one").await).await;
    let failed = rig.ended(&create(&rig, "two").await).await;
    let path = create(&rig, "three").await;
    rig.post(&format!("{path}:cancel"), &json!({})).await;

    assert_eq!(column(results(&expired), "/metadata/key"), json!(["a"]));
    assert_eq!(
        column(&[expired, failed, rig.json(&path).await], "/metadata/state"),
        json!([
            "BATCH_STATE_EXPIRED",
            "BATCH_STATE_FAILED",
            "BATCH_STATE_CANCELLED"
        ])
    );
}

#[tokio::test]
async fn the_list_has_a_token_until_its_last_page() {
    let rig = Rig::new([]).await;
    create(&rig, "older").await;
    create(&rig, "newer").await;

    let first = rig.json("/v1beta/batches?pageSize=1").await;
    let token = text(&first["nextPageToken"]);
    let second = rig
        .json(&format!("/v1beta/batches?pageToken={token}"))
        .await;

    assert_eq!(second.get("nextPageToken"), None);
    assert_eq!(
        column(&[first, second], "/operations/0/metadata/displayName"),
        json!(["newer", "older"])
    );
}
