use std::time::Duration;

use quotalane_sim::emulator::{BatchFault, Latch};
use serde_json::json;
use tokio::time::{sleep, timeout};

use super::anthropic::{BATCHES, body, create};
use crate::Rig;

#[tokio::test]
async fn of_the_failed_creations_only_a_lost_reply_leaves_a_batch() {
    let rig = Rig::new([]).await;
    for fault in [
        BatchFault::Refused,
        BatchFault::Unavailable,
        BatchFault::ReplyLost,
    ] {
        rig.emulator.script_batch(fault);
    }
    for (id, status) in [("a", 400), ("b", 503), ("c", 500)] {
        assert_eq!(rig.post(BATCHES, &body(&rig, &[id])).await.status(), status);
    }
    assert_eq!(rig.emulator.batches(), [["c"]]);
}

#[tokio::test]
async fn a_batch_exists_while_its_reply_is_held() {
    let rig = Rig::new([]).await;
    let latch = Latch::new();
    rig.emulator
        .script_batch(BatchFault::ReplyHeld(latch.clone()));
    let reply = tokio::spawn(rig.request(BATCHES, &body(&rig, &["a"])).send());

    let made = async {
        while rig.json(BATCHES).await["last_id"].is_null() {
            sleep(Duration::from_millis(5)).await;
        }
    };
    timeout(Duration::from_secs(10), made).await.unwrap();
    assert!(!reply.is_finished());
    latch.release();

    assert_eq!(reply.await.unwrap().unwrap().status(), 200);
}

#[tokio::test]
async fn a_held_batch_ends_only_when_released_or_cancelled() {
    let rig = Rig::new([]).await;
    let latch = Latch::new();
    rig.emulator.script_batch(BatchFault::Held(latch.clone()));
    rig.emulator.script_batch(BatchFault::Held(Latch::new()));
    let released = create(&rig, &body(&rig, &["a"])).await;
    let cancelled = create(&rig, &body(&rig, &["b"])).await;
    assert_eq!(
        rig.ended(&released).await["processing_status"],
        "in_progress"
    );

    latch.release();
    rig.post(&format!("{cancelled}/cancel"), &json!({})).await;

    assert_eq!(rig.json(&released).await["request_counts"]["succeeded"], 1);
    assert_eq!(rig.json(&cancelled).await["request_counts"]["canceled"], 1);
}
