//! Each attempt goes to its own model, endpoint and account.

use quotalane::http::GateMiddleware;
use quotalane::{Call, Error};
use quotalane_sim::emulator::{self, Emulator, Fault, Received};

use crate::apis::{ANTHROPIC, AZURE_CHAT, Api, CHAT, GEMINI_EVENTS, VERTEX, VERTEX_CLAUDE};
use crate::client::{Client, Request, Way};
use crate::rig::{RequestExt, Rig, explanation, json, served};
use crate::secrets::{capture_tracing, traced};

every_way!(
    each_api_falls_back_with_its_own_key_and_path,
    a_fallback_without_a_key_gets_no_credential,
    another_account_at_the_same_origin_gets_only_its_own_key,
    the_clients_url_and_key_stay_unless_the_config_says_otherwise,
    an_ordinary_call_keeps_what_the_client_sent,
    an_alias_follows_its_only_model_to_another_origin,
    usage_is_asked_for_by_each_providers_setting,
    a_named_call_is_rewritten_only_for_its_fallback,
    a_downgrade_goes_to_the_cheaper_models_provider,
    unreachable_models_are_skipped_with_a_warning,
    a_route_that_nothing_can_serve_says_why,
    a_reload_changes_the_key,
);

// Cargo sets these variables for every test, so their values can stand in for keys.
const FIRST_KEY: &str = env!("CARGO_PKG_NAME");
const SECOND_KEY: &str = env!("CARGO_PKG_RUST_VERSION");
const FIRST_ENV: &str = r#"api_key_env = "CARGO_PKG_NAME""#;
const SECOND_ENV: &str = r#"api_key_env = "CARGO_PKG_RUST_VERSION""#;
const UNSET_ENV: &str = r#"api_key_env = "QUOTALANE_UNSET_KEY""#;

const CLIENTS: &str = "clients-own";
const CREDENTIALS: [&str; 8] = [
    "authorization",
    "api-key",
    "x-api-key",
    "x-goog-api-key",
    "cookie",
    "openai-organization",
    "openai-project",
    "host",
];

/// The client calls the rig's emulator. `m` falls back on `spare`, which is known there as `m2`.
struct Pair {
    rig: Rig,
    second: Emulator,
}

impl Pair {
    /// The keys of the two providers, in which `$1` and `$2` are the emulators' origins.
    async fn new(way: Way, api: &str, first: &[&str], second: &[&str]) -> Self {
        let provider = emulator::Config::default().without_latency();
        let pair = Self {
            rig: Rig::new(way).await,
            second: Emulator::start(provider).await.unwrap(),
        };
        pair.configure(api, first, second).await;
        pair
    }

    /// Each provider has an emulator and a key of its own.
    async fn apart(way: Way, api: &str) -> Self {
        Self::new(way, api, &[AT_FIRST, FIRST_ENV], &[AT_SECOND, SECOND_ENV]).await
    }

    async fn configure(&self, api: &str, first: &[&str], second: &[&str]) {
        let (first, second) = (first.join("\n"), second.join("\n"));
        let config = format!(
            r#"
            [providers.first]
            api = "{api}"
            {first}
            [providers.second]
            api = "{api}"
            {second}
            [providers.foreign]
            api = "gemini"
            base_url = "$2"
            [models]
            m = {{ provider = "first", rpm = 1000, fallback = ["spare"] }}
            spare = {{ provider = "second", rpm = 1000, upstream_model = "m2" }}
            lone = {{ provider = "first", rpm = 1000 }}
            foreign = {{ provider = "foreign", rpm = 1000 }}
            [aliases]
            near = "lone"
            far = "spare"
            away = ["foreign", "spare"]
            any = {{ models = ["foreign", "spare"], fallback = ["lone"] }}
            [tenants.poor]
            budgets = [{{ per = "day", tokens = 1, downgrade_to = "spare" }}]
            [retry]
            max_attempts = 1
            "#
        );
        let config =
            (config.replace("$1", &self.rig.emulator.url())).replace("$2", &self.second.url());
        self.rig
            .runtime
            .reload(config.parse().unwrap())
            .await
            .unwrap();
    }

    /// A request with every kind of credential.
    fn request(&self, api: Api, model: &str) -> Request {
        let mut body = api.body("Hello");
        if let Some(name) = body.get_mut("model") {
            *name = model.into();
        }
        let joint = if api.path.contains('?') { '&' } else { '?' };
        let request = (self.rig).post(
            &format!("{}{joint}key={CLIENTS}", api.path),
            body.to_string(),
        );
        (CREDENTIALS.iter()).fold(request, |request, name| request.header(name, CLIENTS))
    }

    /// Fails the first attempt, and sees that the second serves the call.
    async fn fall_back(&self, request: Request) -> String {
        self.rig.emulator.script(Fault::Overload);
        let response = self.rig.send(request).await;
        let served = served(&response);
        assert_eq!(response.status(), 200);
        assert_eq!((&*served.model, served.attempts), ("spare", 2));
        assert_eq!(served.provider.as_deref(), Some("second"));
        response.text().await.unwrap()
    }

    fn at_second(&self) -> Received {
        self.second.requests().pop().unwrap()
    }
}

const AT_FIRST: &str = r#"base_url = "$1""#;
const AT_SECOND: &str = r#"base_url = "$2""#;

/// Every header and query that holds anyone's key.
fn keys(sent: &Received) -> Vec<String> {
    let headers =
        (sent.headers.iter()).map(|(name, value)| format!("{name}: {}", value.to_str().unwrap()));
    let has_key = |line: &String| {
        [CLIENTS, FIRST_KEY, SECOND_KEY]
            .iter()
            .any(|key| line.contains(key))
    };
    headers.chain(sent.query.clone()).filter(has_key).collect()
}

fn assert_as_the_client_sent(sent: &Received, model: &str) {
    assert_eq!(json(&sent.body)["model"], model);
    assert_eq!(sent.query, Some(format!("key={CLIENTS}")));
    for name in CREDENTIALS {
        assert_eq!(sent.headers[name], CLIENTS);
    }
}

fn bearer(key: &str) -> [String; 1] {
    [format!("authorization: Bearer {key}")]
}

async fn each_api_falls_back_with_its_own_key_and_path(way: Way) {
    let project = "/v1/projects/q/locations/eu";
    for (name, api, prefix, header, url) in [
        (
            "openai",
            CHAT,
            "",
            "authorization: Bearer",
            "/v1/chat/completions?",
        ),
        (
            "openai",
            CHAT,
            "/openai",
            "authorization: Bearer",
            "/openai/v1/chat/completions?",
        ),
        ("anthropic", ANTHROPIC, "", "x-api-key:", "/v1/messages?"),
        (
            "azure",
            AZURE_CHAT,
            "",
            "api-key:",
            "/openai/deployments/m2/chat/completions?api-version=2024-10-21",
        ),
        (
            "gemini",
            GEMINI_EVENTS,
            "",
            "x-goog-api-key:",
            "/v1beta/models/m2:streamGenerateContent?alt=sse",
        ),
        (
            "gemini",
            VERTEX,
            project,
            "x-goog-api-key:",
            &format!("{project}/publishers/google/models/m2:generateContent?"),
        ),
        (
            "anthropic",
            VERTEX_CLAUDE,
            project,
            "authorization: Bearer",
            &format!("{project}/publishers/anthropic/models/m2:rawPredict?"),
        ),
    ] {
        let base = format!(r#"base_url = "$2{prefix}""#);
        let pair = Pair::new(way, name, &[AT_FIRST, FIRST_ENV], &[&base, SECOND_ENV]).await;

        pair.fall_back(pair.request(api, "m")).await;

        let (first, second) = (pair.rig.last_sent(), pair.at_second());
        assert_eq!(keys(&first), [format!("{header} {FIRST_KEY}")]);
        assert_eq!(keys(&second), [format!("{header} {SECOND_KEY}")]);
        assert_eq!(
            format!("{}?{}", second.path, second.query.unwrap_or_default()),
            url
        );
        let renamed = String::from_utf8_lossy(&first.body).replace(r#""m""#, r#""m2""#);
        assert_eq!(second.body, renamed);
    }
}

async fn a_fallback_without_a_key_gets_no_credential(way: Way) {
    let pair = Pair::new(way, "openai", &[AT_FIRST], &[AT_SECOND]).await;

    pair.fall_back(pair.request(CHAT, "m")).await;

    assert_as_the_client_sent(&pair.rig.last_sent(), "m");
    assert_eq!(keys(&pair.at_second()), [""; 0]);
    assert!(!pair.at_second().headers.contains_key("authorization"));
}

#[tokio::test]
async fn a_key_among_the_clients_default_headers_stays_behind() {
    let mut pair = Pair::new(Way::Middleware, "openai", &[AT_FIRST], &[AT_SECOND]).await;
    let key = (http::header::AUTHORIZATION, CLIENTS.parse().unwrap());
    let client = reqwest::Client::builder()
        .no_proxy()
        .default_headers([key].into_iter().collect());
    let middleware = GateMiddleware::new(pair.rig.runtime.gate());
    pair.rig.client = Client::Middleware(middleware.wrap(client.build().unwrap()));

    pair.fall_back(pair.rig.request(CHAT, 10)).await;

    assert_eq!(pair.rig.last_sent().headers["authorization"], CLIENTS);
    assert_eq!(keys(&pair.at_second()), [""; 0]);
}

async fn another_account_at_the_same_origin_gets_only_its_own_key(way: Way) {
    for second in [&[AT_FIRST, SECOND_ENV][..], &[SECOND_ENV]] {
        let pair = Pair::new(way, "openai", &[], second).await;

        pair.fall_back(pair.request(CHAT, "m")).await;

        assert_eq!(keys(&pair.rig.last_sent()), bearer(SECOND_KEY));
    }
}

async fn the_clients_url_and_key_stay_unless_the_config_says_otherwise(way: Way) {
    for second in [&[AT_FIRST][..], &[]] {
        // The model that the request names needs no key of ours.
        let pair = Pair::new(way, "openai", &[AT_FIRST, UNSET_ENV], second).await;

        pair.fall_back(pair.request(CHAT, "m")).await;

        let sent = pair.rig.emulator.requests();
        assert_as_the_client_sent(&sent[0], "m");
        assert_as_the_client_sent(&sent[1], "m2");
    }
}

async fn an_ordinary_call_keeps_what_the_client_sent(way: Way) {
    let pair = Pair::apart(way, "openai").await;
    for (called, sent) in [("lone", "lone"), ("near", "lone"), ("spare", "m2")] {
        pair.rig.text(pair.request(CHAT, called)).await;

        assert_as_the_client_sent(&pair.rig.last_sent(), sent);
    }
    assert!(pair.second.requests().is_empty());
}

async fn an_alias_follows_its_only_model_to_another_origin(way: Way) {
    let pair = Pair::apart(way, "openai").await;

    pair.rig.text(pair.request(CHAT, "far")).await;

    assert_eq!(keys(&pair.at_second()), bearer(SECOND_KEY));
    assert_eq!(pair.rig.sent(), 0);
}

async fn usage_is_asked_for_by_each_providers_setting(way: Way) {
    for (first, second) in [(true, false), (false, true)] {
        let setting = |asks| format!("stream_usage = {asks}");
        let pair = Pair::new(
            way,
            "openai",
            &[&setting(first)],
            &[AT_SECOND, &setting(second)],
        )
        .await;

        let stream = pair.fall_back(pair.request(CHAT.streamed(), "m")).await;

        let asks = |sent: Received| json(sent.body).get("stream_options").is_some();
        assert_eq!(
            (asks(pair.rig.last_sent()), asks(pair.at_second())),
            (first, second)
        );
        assert!(
            stream.contains("[DONE]") && !stream.contains("prompt_tokens"),
            "{stream}"
        );
    }
}

async fn a_named_call_is_rewritten_only_for_its_fallback(way: Way) {
    let pair = Pair::apart(way, "openai").await;

    (pair.fall_back(pair.request(CHAT, "m-2026").call(Call::new("m")))).await;

    assert_as_the_client_sent(&pair.rig.last_sent(), "m-2026");
    assert_eq!(json(pair.at_second().body)["model"], "m2");
    assert_eq!(keys(&pair.at_second()), bearer(SECOND_KEY));
}

async fn a_downgrade_goes_to_the_cheaper_models_provider(way: Way) {
    let pair = Pair::apart(way, "openai").await;
    let request = || (pair.request(CHAT, "lone")).header("x-quotalane-tenant", "poor");

    let response = pair.rig.send(request()).await;

    assert_eq!(served(&response).model, "spare");
    assert_eq!(json(pair.at_second().body)["model"], "m2");
    assert_eq!(keys(&pair.at_second()), bearer(SECOND_KEY));

    pair.configure("openai", &[], &[AT_SECOND, UNSET_ENV]).await;
    let error = pair.rig.refusal(request()).await;
    assert!(matches!(error, Error::BudgetExceeded { .. }), "{error}");
    assert_eq!(pair.rig.sent(), 0);
}

async fn unreachable_models_are_skipped_with_a_warning(way: Way) {
    capture_tracing();
    let variable = format!("QUOTALANE_UNSET_{way:?}");
    let unset = format!(r#"api_key_env = "{variable}""#);
    let pair = Pair::new(way, "openai", &[FIRST_ENV], &[AT_SECOND, &unset]).await;

    let response = pair.rig.send(pair.request(CHAT, "any")).await;
    assert_eq!(served(&response).model, "lone");
    assert_eq!(keys(&pair.rig.last_sent()), bearer(FIRST_KEY));

    pair.rig.emulator.script(Fault::Overload);
    let response = pair.rig.send(pair.request(CHAT, "m")).await;
    assert!(matches!(
        explanation(&response),
        Error::TransientFailure { .. }
    ));

    assert!(pair.second.requests().is_empty());
    let traced = traced();
    assert_eq!(traced.matches(&variable).count(), 1);
    assert!(!traced.contains(FIRST_KEY));
}

async fn a_route_that_nothing_can_serve_says_why(way: Way) {
    let pair = Pair::new(way, "openai", &[], &[AT_SECOND, UNSET_ENV]).await;

    let text = pair
        .rig
        .refusal(pair.request(CHAT, "away"))
        .await
        .to_string();

    assert!(
        text.contains(r#""foreign" speaks the Gemini API"#),
        "{text}"
    );
    assert!(text.contains("QUOTALANE_UNSET_KEY"), "{text}");
    assert_eq!((pair.rig.sent(), pair.second.requests().len()), (0, 0));
}

async fn a_reload_changes_the_key(way: Way) {
    let pair = Pair::apart(way, "openai").await;
    pair.fall_back(pair.request(CHAT, "m")).await;

    pair.configure("openai", &[], &[AT_SECOND, FIRST_ENV]).await;
    pair.fall_back(pair.request(CHAT, "m")).await;

    let sent: Vec<_> = pair.second.requests().iter().map(keys).collect();
    assert_eq!(sent, [bearer(SECOND_KEY), bearer(FIRST_KEY)]);
}
