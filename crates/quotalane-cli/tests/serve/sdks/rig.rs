//! An SDK, a gateway and an emulator in a row.

use quotalane::{Call, Status, Usage};
use quotalane_gateway::Gateway;
use quotalane_sim::emulator::{Config, Emulator};
use serde_json::{Value, json};

use super::process::{Process, Program};
use super::relay::Relay;

pub(super) const PROMPT_TOKENS: u64 = 50;
/// A test cannot safely set a variable, so the key is one that cargo sets.
pub(super) const PROVIDER_KEY: &str = env!("CARGO_PKG_NAME");

/// What an SDK raises for 401, 413, 429 and 503.
pub(super) type ErrorClasses = [&'static str; 4];

pub(super) struct Rig {
    pub(super) emulator: Emulator,
    pub(super) relay: Relay,
    gateway: Gateway,
    sdk: Process,
    errors: ErrorClasses,
}

impl Rig {
    pub(super) async fn start(program: Program, api: &str, errors: ErrorClasses) -> Self {
        let emulator = Emulator::start(Config::default().without_latency())
            .await
            .unwrap();
        let config = format!(
            r#"{}
            [providers.emulator]
            api = "{api}"
            base_url = "{}"
            api_key_env = "CARGO_PKG_NAME""#,
            include_str!("quotalane.toml"),
            emulator.url(),
        );
        let listen = "127.0.0.1:0".parse().unwrap();
        let gateway = Gateway::start(config.parse().unwrap(), listen)
            .await
            .unwrap();
        let relay = Relay::to(gateway.address()).await;
        let sdk = Process::start(program, &relay.url);
        Self {
            emulator,
            relay,
            gateway,
            sdk,
            errors,
        }
    }

    /// Has the SDK do `action` with the key of `client`.
    pub(super) async fn ask(&mut self, client: &str, action: &str, model: &str) -> Value {
        let order = json!({
            "action": action,
            "key": format!("key-of-{client}"),
            "model": model,
            "prompt": self.emulator.prompt(PROMPT_TOKENS),
        });
        self.sdk.ask(&order).await
    }

    pub(super) async fn status(&self, model: &str) -> Status {
        self.gateway.gate().status(model).await.unwrap()
    }

    pub(super) async fn spend(&self, tenant: &str, tokens: u64) {
        let call = Call::new("roomy").tenant(tenant).input_tokens(1);
        let permit = self.gateway.gate().acquire(call).await.unwrap();
        permit.complete(Usage::new(tokens, 0));
    }

    pub(super) fn error_class(&self, status: u16) -> &'static str {
        let place = [401, 413, 429, 503].iter().position(|&it| it == status);
        self.errors[place.unwrap()]
    }
}
