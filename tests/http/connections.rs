//! Connections that fail are tried again. A caller's own timeout is not.

use std::time::Duration;

use futures_util::future::join_all;
use quotalane::{CallOutcome, FailureKind, Resource, State};
use quotalane_sim::emulator::{self, Fault};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::apis::CHAT;
use crate::client::{Failed, Request, Way};
use crate::rig::{ROOMY, Rig, explanation, json};
use crate::unless_hung;

const REQWEST_WAYS: [Way; 2] = [Way::Middleware, Way::LayerOverReqwest];

every_way!(
    a_refused_connection_is_retried_and_its_error_returned,
    a_connection_closed_without_an_answer_is_retried,
    a_plain_reply_that_breaks_off_is_retried,
    the_last_broken_reply_ends_in_its_error,
    a_caller_that_gives_up_in_the_queue_sends_nothing,
);

/// A port of our own, and a request for it.
async fn own_port(rig: &Rig) -> (TcpListener, Request) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut request = rig.request(CHAT, 10);
    let url = format!("http://{}{}", listener.local_addr().unwrap(), CHAT.path);
    *request.uri_mut() = url.parse().unwrap();
    (listener, request)
}

async fn a_refused_connection_is_retried_and_its_error_returned(way: Way) {
    let mut rig = Rig::new(way).await;
    let (listener, request) = own_port(&rig).await;
    // An open connection keeps the closed port from being given to another test's server.
    let _near = TcpStream::connect(listener.local_addr().unwrap())
        .await
        .unwrap();
    let _far = listener.accept().await.unwrap();
    drop(listener);

    let result = rig.client.send(request).await;

    assert!(matches!(result, Err(Failed::Transport(_))), "{result:?}");
    let log = rig.log();
    assert_eq!(log.failures(), [FailureKind::Transient; 3]);
    assert_eq!(log.ending(), (CallOutcome::Failed, 3));
    let status = rig.status().await;
    assert_eq!((status.state, status.in_flight), (State::Ready, 0));
}

async fn a_connection_closed_without_an_answer_is_retried(way: Way) {
    let mut rig = Rig::new(way).await;
    let (listener, request) = own_port(&rig).await;
    let server = tokio::spawn(async move {
        for _ in 0..3 {
            let (mut socket, _) = listener.accept().await.unwrap();
            socket.read_u8().await.unwrap();
            socket.shutdown().await.unwrap();
            // Unread bytes would turn the close into a reset.
            let _ = socket.read_to_end(&mut Vec::new()).await;
        }
    });

    let result = rig.client.send(request).await;

    assert!(matches!(result, Err(Failed::Transport(_))), "{result:?}");
    assert_eq!(rig.log().failures(), [FailureKind::Transient; 3]);
    server.await.unwrap();
}

async fn a_plain_reply_that_breaks_off_is_retried(way: Way) {
    let mut rig = Rig::new(way).await;
    rig.emulator.script(Fault::CutStream);

    let reply = json(rig.text(rig.request(CHAT, 100)).await);

    assert_eq!(reply["usage"]["prompt_tokens"], 100);
    let log = rig.log();
    assert_eq!(log.failures(), [FailureKind::Transient]);
    assert_eq!(log.ending(), (CallOutcome::Completed, 2));
}

async fn the_last_broken_reply_ends_in_its_error(way: Way) {
    let rig = Rig::with(way, &format!("{ROOMY}retry = {{ max_attempts = 1 }}")).await;
    rig.emulator.script(Fault::CutStream);

    let response = rig.send(rig.request(CHAT, 100)).await;

    let failure = explanation(&response).failure().unwrap();
    assert_eq!(failure.kind, FailureKind::Transient);
    assert!(response.bytes().await.is_err());
}

async fn a_caller_that_gives_up_in_the_queue_sends_nothing(way: Way) {
    let rig = Rig::with(way, &format!("{ROOMY}max_concurrency = 1")).await;
    let latch = rig.pause();
    let open = rig.send(rig.request(CHAT.streamed(), 100)).await;

    let queued = async {
        while rig.status().await.queued == 0 {
            tokio::task::yield_now().await;
        }
    };
    tokio::select! {
        response = rig.send(rig.request(CHAT, 100)) => panic!("{response:?}"),
        () = queued => {}
    }
    latch.release();
    open.bytes().await.unwrap();

    rig.text(rig.request(CHAT, 100)).await;
    assert_eq!((rig.sent(), rig.used(Resource::Requests).await), (2, 2));
}

async fn with_timeout(rig: &Rig, request: Request, millis: u64) -> reqwest::Result<()> {
    let limit = Some(Duration::from_millis(millis));
    match (rig.client.execute(request, |it| *it.timeout_mut() = limit)).await {
        Ok(response) => response.bytes().await.map(drop),
        Err(Failed::Transport(error)) => Err(*error.downcast().unwrap()),
        Err(Failed::Gate(error)) => panic!("{error}"),
    }
}

#[tokio::test]
async fn six_calls_that_time_out_by_their_own_limit_harm_nobody() {
    for way in REQWEST_WAYS {
        let config = format!("{ROOMY}max_concurrency = 8\nadaptive_concurrency = true");
        let mut rig = Rig::with(way, &config).await;
        let slow = emulator::Config {
            trip: emulator::Latency::exactly(Duration::from_secs(3_600)),
            ..emulator::Config::default()
        };
        rig.emulator = emulator::Emulator::start(slow).await.unwrap();

        let calls = (0..6).map(|_| with_timeout(&rig, rig.request(CHAT, 100), 1));
        unless_hung(async {
            for result in join_all(calls).await {
                assert!(result.unwrap_err().is_timeout());
            }
        })
        .await;

        assert_eq!(rig.log().failures(), []);
        assert_eq!(rig.used(Resource::Requests).await, 6);
        let status = rig.status().await;
        assert_eq!((status.state, status.in_flight), (State::Ready, 0));
        assert_eq!(status.max_concurrency, Some(8));
    }
}

#[tokio::test]
async fn a_timeout_in_the_middle_of_a_reply_is_not_the_providers_failure() {
    for way in REQWEST_WAYS {
        for api in [CHAT, CHAT.streamed()] {
            let mut rig = Rig::new(way).await;
            let _latch = rig.pause();

            unless_hung(async {
                let result = with_timeout(&rig, rig.request(api, 100), 100).await;
                assert!(result.unwrap_err().is_timeout());
            })
            .await;

            let log = rig.log();
            assert_eq!(log.failures(), [], "{way:?} {api:?}");
            assert_eq!(log.ending(), (CallOutcome::Dropped, 1));
        }
    }
}
