//! The caller learns what happened.

use std::time::Duration;

use quotalane::Error;
use quotalane::http::GateErrorExt;
use quotalane_sim::emulator::Fault;
use tower::BoxError;

use crate::apis::CHAT;
use crate::client::Way;
use crate::rig::{Rig, served};

every_way!(
    a_response_counts_all_attempts_and_waits,
    a_failed_response_says_who_sent_it,
);

async fn a_response_counts_all_attempts_and_waits(way: Way) {
    let rig = Rig::new(way).await;
    for _ in 0..2 {
        rig.script_reply(429, &[("retry-after-ms", "200")], "{}");
    }

    let response = rig.send(rig.request(CHAT.streamed(), 10)).await;

    let served = served(&response);
    assert_eq!(
        (&*served.model, &served.provider, served.attempts),
        ("m", &None, 3)
    );
    assert!(served.waited >= Duration::from_millis(300), "{served:?}");
    assert!(response.gate_error().is_none());
}

async fn a_failed_response_says_who_sent_it(way: Way) {
    let rig = Rig::new(way).await;
    rig.emulator.script(Fault::BadRequest);

    let response = rig.send(rig.request(CHAT, 10)).await;

    assert_eq!(served(&response).attempts, 1);
    let result: Result<_, BoxError> = Ok(http::Response::from(response));
    assert!(matches!(
        result.gate_error(),
        Some(Error::PermanentFailure { .. })
    ));
}

#[test]
fn the_gates_error_is_found_inside_other_errors() {
    let boxed: BoxError = reqwest_middleware::Error::middleware(Error::ShuttingDown).into();
    assert!(matches!(boxed.gate_error(), Some(Error::ShuttingDown)));
    assert!(BoxError::from("no route to host").gate_error().is_none());
}
