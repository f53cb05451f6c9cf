//! The emulator's HTTP face.

mod call;
mod count;
mod delivery;
mod fault;
mod handler;
mod journal;
mod listener;
mod route;
mod wire;

use std::{collections::VecDeque, io, net::SocketAddr, sync::Arc};

use parking_lot::Mutex;
use tokio::task::JoinHandle;

pub use call::{CACHED_TOKENS_HEADER, OUTPUT_TOKENS_HEADER};
pub use fault::{Fault, Latch};
use journal::Journal;
pub use journal::Received;

use super::{Config, ConfigError, Provider, Totals};

const MAX_SCRIPTED_FAULTS: usize = 1_024;

/// A [`Provider`] behind the providers' own HTTP APIs, on a free loopback port.
///
/// | Provider | Paths |
/// |---|---|
/// | OpenAI | `/v1/` + `chat/completions`, `responses` or `embeddings` |
/// | Azure | the same under `/openai/deployments/{name}/`, `/openai/v1/` or `/openai/` |
/// | Anthropic | `/v1/messages` |
/// | Gemini | `/{version}/models/{name}:` + `generateContent`, `streamGenerateContent`, `embedContent` or `batchEmbedContents` |
/// | Vertex | the same and `predict` under `…/publishers/google/`; `rawPredict` and `streamRawPredict` under `…/publishers/anthropic/` |
///
/// Any key, or none, is accepted. Dropping the handle closes the port and every connection.
///
/// # Token counts
///
/// The [`Tokenizer`](super::Tokenizer) counts the text of a request's messages, instructions and
/// inputs, with its tool definitions as compact JSON. Roles, framing and media are free.
/// [`OUTPUT_TOKENS_HEADER`] and [`CACHED_TOKENS_HEADER`] set the other two counts.
///
/// `responses/input_tokens`, `messages/count_tokens` and `:countTokens` give the same count. They
/// answer at once, are charged nothing and take no scripted fault.
#[derive(Debug)]
pub struct Emulator {
    address: SocketAddr,
    shared: Arc<Shared>,
    server: JoinHandle<()>,
}

#[derive(Debug)]
struct Shared {
    provider: Provider,
    faults: Mutex<VecDeque<Fault>>,
    journal: Mutex<Journal>,
}

/// Why the emulator did not start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// A setting is invalid.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// No port could be opened.
    #[error("cannot listen on the loopback interface")]
    Listen(#[from] io::Error),
}

impl Emulator {
    /// Starts serving on the current tokio runtime.
    pub async fn start(config: Config) -> Result<Self, StartError> {
        let shared = Arc::new(Shared {
            provider: Provider::new(config)?,
            faults: Mutex::default(),
            journal: Mutex::default(),
        });
        let socket = listener::bind().await?;
        let address = socket.local_addr()?;
        let server = tokio::spawn(listener::serve(
            socket,
            handler::router(Arc::clone(&shared)),
        ));
        Ok(Self {
            address,
            shared,
            server,
        })
    }

    /// The origin, such as `http://127.0.0.1:49152`, with no trailing slash.
    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// The provider behind the port.
    pub fn provider(&self) -> &Provider {
        &self.shared.provider
    }

    /// The counts so far.
    pub fn totals(&self) -> Totals {
        self.provider().totals()
    }

    /// A prompt that this emulator counts as exactly `tokens`.
    pub fn prompt(&self, tokens: u64) -> String {
        self.provider().config().tokenizer.text(tokens)
    }

    /// Queues a fault. Each well-formed call takes the oldest one as it comes in.
    ///
    /// # Panics
    ///
    /// If 1,024 faults are waiting, since a test that lost one could pass by mistake.
    pub fn script(&self, fault: Fault) {
        let mut faults = self.shared.faults.lock();
        assert!(
            faults.len() < MAX_SCRIPTED_FAULTS,
            "too many scripted faults are waiting"
        );
        faults.push_back(fault);
    }

    /// The last 1,024 requests, oldest first, or as many of them as fit in 64 MiB.
    pub fn requests(&self) -> Vec<Received> {
        self.shared.journal.lock().recent()
    }
}

impl Drop for Emulator {
    fn drop(&mut self) {
        self.server.abort();
    }
}
