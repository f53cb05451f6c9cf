//! The adapters among other middlewares, layers and body types.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper_util::client::legacy::Client as HyperClient;
use hyper_util::rt::TokioExecutor;
use quotalane::http::{GateLayer, GateMiddleware};
use quotalane::{Call, CallOutcome, Resource};
use quotalane_sim::emulator::Fault;
use tower::{BoxError, ServiceBuilder, ServiceExt};

use crate::apis::{CHAT, GEMINI_EVENTS, OUTPUT};
use crate::client::{self, Way};
use crate::rig::{ROOMY, Rig};
use crate::unless_hung;

#[tokio::test]
async fn a_response_knows_the_url_that_answered() {
    for way in [Way::Middleware, Way::LayerOverReqwest] {
        let rig = Rig::new(way).await;
        rig.emulator.script(Fault::BadRequest);
        for api in [CHAT, CHAT, GEMINI_EVENTS] {
            let response = rig.send(rig.request(api, 10)).await;

            assert_eq!(response.url().as_str(), rig.emulator.url() + api.path);
            assert!(response.remote_addr().is_some());
        }
    }
}

#[tokio::test]
async fn the_request_builder_carries_a_call_to_the_middleware() {
    let mut rig = Rig::new(Way::Middleware).await;
    let client = GateMiddleware::new(rig.runtime.gate()).wrap(client::reqwest());

    let request = client
        .post(rig.emulator.url() + CHAT.path)
        .with_extension(Call::from_request().lane("bulk"))
        .body(CHAT.body("hello").to_string());

    assert_eq!(request.send().await.unwrap().status(), 200);
    assert_eq!(rig.log().0[0].lane.as_deref(), Some("bulk"));
}

#[tokio::test]
async fn the_layer_takes_hypers_usual_body_and_can_be_spawned() {
    let rig = Rig::new(Way::LayerOverHyper).await;
    let service = ServiceBuilder::new()
        .layer(GateLayer::new(rig.runtime.gate()))
        .service(HyperClient::builder(TokioExecutor::new()).build_http());
    let body = CHAT.streamed().body(&rig.emulator.prompt(100)).to_string();
    let request = http::Request::post(rig.emulator.url() + CHAT.path);
    let request = request.body(Full::<Bytes>::from(body)).unwrap();

    let response = tokio::spawn(service.oneshot(request)).await.unwrap();

    response.unwrap().into_body().collect().await.unwrap();
    assert_eq!(rig.used(Resource::Tokens).await, 100 + OUTPUT);
}

#[tokio::test]
async fn a_call_that_waits_at_the_gate_holds_no_room_in_the_inner_service() {
    let rig = Rig::with(
        Way::LayerOverReqwest,
        &format!("{ROOMY}max_concurrency = 1"),
    )
    .await;
    let service = ServiceBuilder::new()
        .layer(GateLayer::new(rig.runtime.gate()))
        .concurrency_limit(1)
        .service(client::reqwest());
    let send = |request| (service.clone()).oneshot(reqwest::Request::try_from(request).unwrap());
    let permit = rig.runtime.gate().acquire(Call::new("m")).await.unwrap();

    unless_hung(async {
        let waiting = tokio::spawn(send(rig.request(CHAT, 10)));
        while rig.status().await.queued == 0 {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        assert_eq!(send(rig.post("/other", "")).await.unwrap().status(), 404);
        drop(permit);
        assert_eq!(waiting.await.unwrap().unwrap().status(), 200);
    })
    .await;
}

#[tokio::test]
async fn an_inner_services_own_error_is_returned_and_not_retried() {
    let mut rig = Rig::new(Way::LayerOverReqwest).await;
    let calls = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&calls);
    let service = ServiceBuilder::new()
        .layer(GateLayer::new(rig.runtime.gate()))
        .service_fn(move |_: reqwest::Request| {
            counter.fetch_add(1, Ordering::Relaxed);
            async { Err::<reqwest::Response, BoxError>("no token".into()) }
        });

    let request = reqwest::Request::try_from(rig.request(CHAT, 10)).unwrap();
    let error = service.oneshot(request).await.unwrap_err();

    assert_eq!(error.to_string(), "no token");
    assert_eq!(calls.load(Ordering::Relaxed), 1);
    assert_eq!(rig.log().ending(), (CallOutcome::Failed, 1));
}

#[tokio::test]
async fn a_timeout_layer_below_the_gate_is_the_callers_own_timeout() {
    let mut rig = Rig::new(Way::LayerOverReqwest).await;
    let service = ServiceBuilder::new()
        .layer(GateLayer::new(rig.runtime.gate()))
        .timeout(Duration::from_millis(1))
        .service_fn(|_: reqwest::Request| {
            std::future::pending::<Result<reqwest::Response, BoxError>>()
        });

    let request = reqwest::Request::try_from(rig.request(CHAT, 10)).unwrap();
    service.oneshot(request).await.unwrap_err();

    assert_eq!(rig.log().ending(), (CallOutcome::Dropped, 1));
}
