//! Idempotency keys and the cache.

use quotalane::http::{Replayed, Served};
use quotalane::{Error, Resource};

use crate::apis::{ANTHROPIC, CHAT, GEMINI_EVENTS};
use crate::client::Way;
use crate::rig::{ROOMY, RequestExt, Rig};

every_way!(
    repeats_of_a_key_are_sent_and_charged_once,
    the_cache_keeps_accounts_apart_and_is_emptied_by_a_reload,
);

async fn repeats_of_a_key_are_sent_and_charged_once(way: Way) {
    for api in [CHAT, ANTHROPIC, GEMINI_EVENTS] {
        let rig = Rig::new(way).await;
        let request = |tokens| rig.request(api, tokens).header("idempotency-key", "k");

        let (first, joined) = tokio::join!(rig.text(request(100)), rig.text(request(100)));
        let later = rig.send(request(100)).await;

        let served: &Served = later.extensions().get().unwrap();
        assert_eq!(
            (served.replayed, served.attempts),
            (Some(Replayed::Idempotency), 0)
        );
        assert_eq!([&joined, &later.text().await.unwrap()], [&first; 2]);
        let other = rig.refusal(request(200)).await;
        assert!(matches!(other, Error::IdempotencyConflict { .. }));
        assert_eq!((rig.sent(), rig.used(Resource::Requests).await), (1, 1));
    }
}

async fn the_cache_keeps_accounts_apart_and_is_emptied_by_a_reload(way: Way) {
    let config = format!("{ROOMY}\n[cache]");
    let rig = Rig::with(way, &config).await;
    let request = |key| rig.request(CHAT, 100).header("authorization", key);

    for key in ["Bearer a", "Bearer b", "Bearer a", "Bearer b"] {
        rig.text(request(key)).await;
    }
    assert_eq!(rig.sent(), 2);

    rig.runtime.reload(config.parse().unwrap()).await.unwrap();
    rig.text(request("Bearer a")).await;
    assert_eq!(rig.sent(), 3);
}
