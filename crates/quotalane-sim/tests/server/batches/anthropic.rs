use jiff::Timestamp;
use quotalane_sim::emulator::BatchFault;
use serde_json::{Value, json};

use super::{column, text};
use crate::{Rig, read};

pub(super) const BATCHES: &str = "/v1/messages/batches";

pub(super) fn body(rig: &Rig, ids: &[&str]) -> Value {
    let request = |id| json!({ "custom_id": id, "params": rig.messages(7, false) });
    json!({ "requests": ids.iter().map(request).collect::<Vec<_>>() })
}

/// Returns the batch's path.
pub(super) async fn create(rig: &Rig, body: &Value) -> String {
    let batch: Value = read(rig.post(BATCHES, body).await).await;
    format!("{BATCHES}/{}", text(&batch["id"]))
}

#[tokio::test]
async fn results_are_at_the_results_url_once_the_batch_has_ended() {
    let rig = Rig::new([]).await;
    let mut body = body(&rig, &["a", "b", "c"]);
    body["requests"][1]["params"]["max_tokens"] = Value::Null;
    body["requests"][2]["params"]["stream"] = true.into();
    let path = create(&rig, &body).await;
    let results = format!("{path}/results");

    assert_eq!(rig.json(&path).await["request_counts"]["processing"], 3);
    assert_eq!(rig.get(&results).await.status(), 400);
    let batch = rig.json(&path).await;

    assert_eq!(batch["results_url"], rig.emulator.url() + &results);
    assert_eq!(batch["request_counts"]["errored"], 2);
    let created: Timestamp = text(&batch["created_at"]).parse().unwrap();
    assert!(Timestamp::now().duration_since(created).as_secs().abs() < 60);
    let lines = rig.lines(&results).await;
    assert_eq!(
        lines[1]["result"]["error"]["error"]["type"],
        "invalid_request_error"
    );
    assert_eq!(lines[2]["result"]["message"]["usage"]["input_tokens"], 7);
}

#[tokio::test]
async fn ids_outside_the_pattern_or_repeated_make_no_batch() {
    let rig = Rig::new([]).await;
    let long = "a".repeat(65);
    for ids in [&["a.b"][..], &[""], &[&long], &["a", "a"], &[]] {
        assert_eq!(rig.post(BATCHES, &body(&rig, ids)).await.status(), 400);
    }
    assert!(rig.emulator.batches().is_empty());
}

#[tokio::test]
async fn scripted_endings_decide_each_items_result() {
    let rig = Rig::new([]).await;
    for (fault, types) in [
        (BatchFault::Failed, ["errored"; 2]),
        (
            BatchFault::Expired { finished: 1 },
            ["expired", "succeeded"],
        ),
        (
            BatchFault::ItemErrors { every: 2 },
            ["errored", "succeeded"],
        ),
        (BatchFault::ItemErrors { every: 0 }, ["succeeded"; 2]),
    ] {
        rig.emulator.script_batch(fault);
        let path = create(&rig, &body(&rig, &["a", "b"])).await;
        rig.ended(&path).await;

        let lines = rig.lines(&format!("{path}/results")).await;
        assert_eq!(column(&lines, "/result/type"), json!(types));
    }
}

#[tokio::test]
async fn the_list_goes_on_after_the_last_id() {
    let rig = Rig::new([]).await;
    let older = create(&rig, &body(&rig, &["a"])).await;
    create(&rig, &body(&rig, &["b"])).await;

    let first = rig.json(&format!("{BATCHES}?limit=1")).await;
    let second = rig
        .json(&format!("{BATCHES}?after_id={}", text(&first["last_id"])))
        .await;

    assert!(older.ends_with(text(&second["data"][0]["id"])));
    assert_eq!(column(&[first, second], "/has_more"), json!([true, false]));
}
