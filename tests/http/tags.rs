//! Whose call it is, and which model it is for.

use quotalane::{Call, Resource};

use crate::apis::{ANTHROPIC, AZURE_CHAT, CHAT, GEMINI_BATCH, GEMINI_EVENTS, VERTEX_CLAUDE};
use crate::client::{Client, Way};
use crate::rig::{RequestExt, Rig, json};

every_way!(
    the_extension_outranks_headers_which_outrank_defaults,
    an_alias_is_rewritten_in_the_body,
    an_alias_is_rewritten_in_the_path,
    a_call_may_charge_another_model_than_it_names,
);

async fn the_extension_outranks_headers_which_outrank_defaults(way: Way) {
    let mut rig = Rig::new(way).await;
    let defaults = Call::from_request().lane("bulk").tenant("default");
    let defaults = defaults.feature("default").prompt_version("default");
    rig.client = Client::new(way, rig.runtime.gate(), defaults);
    let request = rig
        .request(CHAT, 100)
        .header("x-quotalane-lane", "near_realtime")
        .header("x-quotalane-tenant", "Müller")
        .header("x-quotalane-feature", "header")
        .header("x-quotalane-prompt-version", "")
        .header("authorization", "Bearer test")
        .call(Call::from_request().feature("extension"));

    rig.text(request).await;

    let log = rig.log();
    assert_eq!(log.named("request."), ["request.start", "request.stop"]);
    for event in log.0 {
        let tags = [
            event.lane,
            event.tenant,
            event.feature,
            event.prompt_version,
        ];
        let expected = ["near_realtime", "Müller", "extension", "default"];
        assert_eq!(tags.map(Option::unwrap), expected);
    }
    let lanes = rig.status().await.lanes;
    let requests: Vec<_> = lanes.iter().map(|lane| lane.used[0]).collect();
    assert_eq!(requests, [0, 1, 0]);
    let sent = rig.last_sent().headers;
    assert!(!format!("{sent:?}").contains("quotalane"), "{sent:?}");
    assert_eq!(sent["authorization"], "Bearer test");
}

/// Calls to `m` are meant for a model with a longer name.
const ALIASED: &str = r#"
    [models."real-2.5"]
    limits = [{ requests = 100, per = "1h" }]
    [aliases]
    m = "real-2.5"
"#;

async fn an_alias_is_rewritten_in_the_body(way: Way) {
    let mut rig = Rig::with(way, ALIASED).await;
    for api in [CHAT, ANTHROPIC.streamed()] {
        let mut body = api.body("hello");
        let text = body.to_string();
        let length = text.len().to_string();

        (rig.text(rig.post(api.path, text).header("content-length", length))).await;

        body["model"] = "real-2.5".into();
        assert_eq!(rig.last_sent().body, body.to_string());
        assert_eq!(rig.log().0[0].model.as_deref(), Some("real-2.5"));
    }
    assert_eq!(rig.used(Resource::Requests).await, 2);
}

async fn an_alias_is_rewritten_in_the_path(way: Way) {
    let rig = Rig::with(way, ALIASED).await;
    for api in [AZURE_CHAT, GEMINI_EVENTS, VERTEX_CLAUDE, GEMINI_BATCH] {
        rig.text(rig.request(api, 10)).await;

        let sent = rig.last_sent();
        let query = sent.query.map(|query| format!("?{query}"));
        let expected = (api.path.replace("/m/", "/real-2.5/")).replace("/m:", "/real-2.5:");
        assert_eq!(sent.path + &query.unwrap_or_default(), expected);
    }
    let batch = json(rig.last_sent().body);
    assert_eq!(batch["requests"][2]["model"], "models/real-2.5");
    assert_eq!(rig.used(Resource::Requests).await, 6);
}

async fn a_call_may_charge_another_model_than_it_names(way: Way) {
    let rig = Rig::new(way).await;
    let body = r#"{"model":"m-2026-01-01","messages":[]}"#;

    (rig.text(rig.post(CHAT.path, body).call(Call::new("m")))).await;

    assert_eq!(rig.last_sent().body, body);
    assert_eq!(rig.used(Resource::Requests).await, 1);
}
