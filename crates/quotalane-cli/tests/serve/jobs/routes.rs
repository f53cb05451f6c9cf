//! `Prefer: respond-async`, and the routes under `/jobs`.

use quotalane_test_servers::until;
use reqwest::RequestBuilder;

use super::{MODEL, line, lines};
use crate::rig::{CHAT, PROVIDER_KEY, Rig, ask, body, header, outcome};

const KEYS: &str = "
    models.other.provider = 'openai'
    gateway.admin_key_env = 'ADMIN_KEY'
    gateway.clients.acme = { key_env = 'ACME_KEY', models = ['m'], lanes = ['interactive', 'near_realtime'] }
    gateway.clients.platform = { tenant = '*', key_sha256 = '9f86d081884c7d659a2feaa0c55ad015a3bf4f1b2b0b822cd15d6c15b0f00a08' }
";

fn deferred(request: RequestBuilder) -> RequestBuilder {
    request.header("prefer", "wait=5, Respond-Async; x")
}

async fn location(request: RequestBuilder) -> String {
    let reply = deferred(request).send().await.unwrap();
    assert_eq!(
        (
            reply.status().as_u16(),
            header(&reply, "preference-applied")
        ),
        (202, "respond-async")
    );
    header(&reply, "location").to_owned()
}

#[tokio::test]
async fn a_request_becomes_a_job_whose_reply_can_be_fetched() {
    let rig = Rig::start(MODEL).await;
    let keyed = || rig.chat().header("idempotency-key", "k");

    let job = location(keyed()).await;

    let fetch = async || body(rig.get(&job).send().await.unwrap()).await;
    until("it is done", async || fetch().await["state"] == "succeeded").await;
    let done = fetch().await;
    assert_eq!(
        (&done["lane"], &done["response"]["status_code"]),
        (&"bulk".into(), &200.into())
    );
    assert!(done["response"]["body"]["choices"].is_array());
    assert_eq!(location(keyed()).await, job);
    assert_eq!(rig.emulator.requests().len(), 1);
    assert_eq!(
        outcome(rig.client.delete(rig.url.clone() + &job)).await,
        "409 WRONG_JOB_STATE"
    );
    assert_eq!(
        body(rig.get("/status").send().await.unwrap()).await["jobs"]["succeeded"],
        1
    );
    let status = async || body(rig.get("/status").send().await.unwrap()).await;
    until("it counts as served", async || {
        status().await["models"][0]["lanes"][2]["waits"]["calls"] == 1
    })
    .await;
}

#[tokio::test]
async fn a_key_reaches_only_its_own_jobs_lanes_and_models_and_is_not_stored() {
    let mut rig = Rig::start(&[MODEL, KEYS].concat()).await;
    let later = |it: RequestBuilder| it.header("x-quotalane-not-before", "2100-01-01T00:00:00Z");
    let acme = |it: RequestBuilder| it.bearer_auth("acme-key");
    let own = location(acme(later(
        rig.post(&format!("{CHAT}?key=acme-key"), ask("m", "Hello")),
    )))
    .await;
    let others = location(
        later(rig.chat())
            .bearer_auth("test")
            .header("x-quotalane-tenant", "b"),
    )
    .await;
    let delete = |job: &str| rig.client.delete(rig.url.clone() + job);

    for (request, expected) in [
        (acme(rig.get(&others)), "404 UNKNOWN_JOB"),
        (acme(delete(&others)), "404 UNKNOWN_JOB"),
        (
            acme(rig.get(&others)).header("x-quotalane-tenant", "b"),
            "403 FORBIDDEN",
        ),
        (rig.get(&own).bearer_auth("admin-key"), "401 INVALID_KEY"),
        (rig.get(&own).bearer_auth("test"), "200"),
        (
            acme(deferred(rig.post(CHAT, ask("other", "Hello")))),
            "403 FORBIDDEN",
        ),
        (
            acme(deferred(rig.chat())).header("x-quotalane-lane", "bulk"),
            "403 FORBIDDEN",
        ),
        (
            acme(rig.post("/jobs", line(0).replace("\"m\"", "\"other\""))),
            "403 FORBIDDEN",
        ),
        (acme(delete(&own)), "200"),
    ] {
        assert_eq!(outcome(request).await, expected);
    }
    let listed = body(acme(rig.get("/jobs")).send().await.unwrap()).await;
    let [job] = &listed["jobs"].as_array().unwrap()[..] else {
        panic!("{listed}")
    };
    assert_eq!(
        [&job["state"], &job["lane"]],
        ["cancelled", "near_realtime"]
    );

    rig.restart_after("TERM").await;
    let file = std::fs::read(rig.file().with_file_name("quotalane/state.db.jobs")).unwrap();
    let file = String::from_utf8_lossy(&file);
    assert!(file.contains("Hello") && !file.contains("acme-key") && !file.contains(PROVIDER_KEY));
}

#[tokio::test]
async fn what_cannot_be_a_job_is_refused_with_its_cause() {
    let rig = Rig::start(MODEL).await;

    for (request, expected) in [
        (deferred(rig.stream()), "400 INVALID_REQUEST"),
        (
            deferred(rig.post(CHAT, ask("unknown", "Hello"))),
            "404 UNKNOWN_MODEL",
        ),
        (
            deferred(rig.chat()).header("x-quotalane-not-before", "tonight"),
            "400 INVALID_REQUEST",
        ),
        (
            rig.chat().header("x-quotalane-off-peak", "true"),
            "400 INVALID_REQUEST",
        ),
        (rig.post("/jobs", lines(1_001)), "400 INVALID_REQUEST"),
        (rig.post("/jobs/retry?grop=g", ""), "400 INVALID_REQUEST"),
        (rig.post("/jobs/cancel", ""), "400 INVALID_REQUEST"),
        (rig.get("/jobs?state=done"), "400 INVALID_REQUEST"),
        (rig.get("/jobs/job_0"), "404 UNKNOWN_JOB"),
    ] {
        assert_eq!(outcome(request).await, expected);
    }
    assert_eq!(rig.output_of("list").await, "Jobs: none\n");

    let forgetful = Rig::start(&format!("{MODEL}store.url = 'memory'")).await;
    assert_eq!(
        outcome(deferred(forgetful.chat())).await,
        "501 NO_JOB_STORE"
    );
}
