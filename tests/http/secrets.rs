//! No prompt and no key reaches a log, an event or an error.

use std::fmt::Write;
use std::io;
use std::sync::Once;

use parking_lot::Mutex;
use quotalane_sim::emulator::Fault;
use serde_json::json;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::apis::{Api, CHAT, GEMINI};
use crate::client::{Request, Way};
use crate::rig::{RequestExt, Rig, explanation};

every_way!(no_prompt_and_no_key_is_ever_recorded);

const PROMPT: &str = "private-words";
const HEADER_KEY: &str = "private-header-key";
const QUERY_KEY: &str = "private-query-key";

static TRACED: Mutex<Vec<u8>> = Mutex::new(Vec::new());

struct Capture;

impl io::Write for Capture {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        TRACED.lock().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The subscriber is global, since a thread's own would miss what other threads log.
pub(crate) fn capture_tracing() {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| {
        let everything = tracing_subscriber::fmt().with_max_level(Level::TRACE);
        let ours = Targets::new().with_target("quotalane", Level::TRACE);
        everything
            .with_writer(|| Capture)
            .finish()
            .with(ours)
            .init();
    });
}

pub(crate) fn traced() -> String {
    String::from_utf8(TRACED.lock().clone()).unwrap()
}

async fn no_prompt_and_no_key_is_ever_recorded(way: Way) {
    capture_tracing();
    let mut rig = Rig::new(way).await;
    let feature = format!("audit-{way:?}");
    let secret = |api: Api, body: String| -> Request {
        rig.post(&format!("{}?key={QUERY_KEY}", api.path), body)
            .header("authorization", format!("Bearer {HEADER_KEY}"))
            .header("x-goog-api-key", HEADER_KEY)
            .header("x-quotalane-feature", &feature)
    };
    let request = |api: Api| secret(api, api.body(PROMPT).to_string());
    let mut recorded = String::new();

    for api in [CHAT, CHAT.streamed(), GEMINI] {
        // Providers quote requests and keys in their errors.
        let quote = format!("{PROMPT} {HEADER_KEY} {QUERY_KEY}");
        let echo = json!({ "error": { "message": quote } }).to_string();
        rig.script_reply(429, &[("retry-after-ms", "1")], echo.clone());
        rig.script_reply(500, &[], echo.clone());
        rig.script_reply(401, &[], echo);
        let response = rig.send(request(api)).await;
        write!(recorded, "{0} {0:?}", explanation(&response)).unwrap();

        rig.emulator.script(Fault::OverloadEvent);
        rig.text(request(api)).await;
        rig.text(request(api)).await;
        let error = rig.refusal(secret(api, format!("{{\"{PROMPT}"))).await;
        write!(recorded, "{error} {error:?}").unwrap();
    }
    let sent = rig.last_sent();
    assert!(sent.query.unwrap().contains(QUERY_KEY));
    assert_eq!(sent.headers["x-goog-api-key"], HEADER_KEY);

    let events = serde_json::to_string(&rig.log().0).unwrap();
    let traced = traced();
    for name in ["request.start", "error", "stream.error", "quota.settled"] {
        assert!(events.contains(name), "{name}");
        let is_ours = |line: &str| line.contains(&feature) && line.contains(name);
        assert!(traced.lines().any(is_ours), "{name}");
    }
    for line in [recorded, events, traced].join("\n").lines() {
        assert!(!line.contains("private"), "{line}");
    }
}
