//! What the caller learns about a call.

use std::error::Error as StdError;
use std::time::Duration;

use quotalane_runtime::{Attempt, Error};

use crate::BoxError;
use crate::fault::causes;

/// Who answered a call, and what it took. It is in the extensions of the call's response, whatever
/// the status.
///
/// ```
/// # fn example(response: reqwest::Response) {
/// if let Some(served) = response.extensions().get::<quotalane::http::Served>() {
///     println!("{} answered after {} attempts", served.model, served.attempts);
/// }
/// # }
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Served {
    /// The model of the last attempt, by its name in the config.
    pub model: String,
    /// That model's provider, by its name in the config.
    pub provider: Option<String>,
    /// How many times the call was sent, to any model.
    pub attempts: u32,
    /// All of its time at the gate, in queues and backoffs.
    pub waited: Duration,
    /// Set if the reply is that of an earlier call. Nothing was sent or charged for this one.
    pub replayed: Option<Replayed>,
}

/// Why a request got the reply to an earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Replayed {
    /// It has the same `Idempotency-Key`.
    Idempotency,
    /// It is identical, and the config has a `[cache]`.
    Cache,
}

impl Replayed {
    /// Its name in the config, and in the gateway's replies.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Idempotency => "idempotency",
            Self::Cache => "cache",
        }
    }
}

impl Served {
    pub(crate) fn new(attempt: &Attempt, waited: Duration) -> Self {
        Self {
            model: attempt.model().to_owned(),
            provider: attempt.provider().map(str::to_owned),
            attempts: attempt.number(),
            waited,
            replayed: None,
        }
    }
}

/// Finds the gate's [`Error`] in whatever a client returned: an error, a response, or a `Result`
/// of the two.
///
/// ```
/// use quotalane::http::GateErrorExt;
///
/// # async fn example(request: reqwest_middleware::RequestBuilder) {
/// let result = request.send().await;
/// if let Some(wait) = result.gate_error().and_then(|error| error.retry_after()) {
///     println!("try again in {wait:?}");
/// }
/// # }
/// ```
pub trait GateErrorExt {
    /// Why the gate refused the call, or stopped retrying it. `None` for a success, and for the
    /// client's own errors.
    fn gate_error(&self) -> Option<&Error>;
}

impl GateErrorExt for reqwest::Response {
    fn gate_error(&self) -> Option<&Error> {
        self.extensions().get()
    }
}

impl<B> GateErrorExt for http::Response<B> {
    fn gate_error(&self) -> Option<&Error> {
        self.extensions().get()
    }
}

impl GateErrorExt for reqwest_middleware::Error {
    fn gate_error(&self) -> Option<&Error> {
        match self {
            Self::Middleware(error) => among_causes(error.as_ref()),
            Self::Reqwest(_) => None,
        }
    }
}

/// This also serves the error types that dereference to it, such as `anyhow`'s.
impl GateErrorExt for dyn StdError + Send + Sync {
    fn gate_error(&self) -> Option<&Error> {
        among_causes(self)
    }
}

impl GateErrorExt for BoxError {
    fn gate_error(&self) -> Option<&Error> {
        among_causes(self.as_ref())
    }
}

impl<T: GateErrorExt, E: GateErrorExt> GateErrorExt for Result<T, E> {
    fn gate_error(&self) -> Option<&Error> {
        self.as_ref().map_or_else(E::gate_error, T::gate_error)
    }
}

fn among_causes<'a>(error: &'a (dyn StdError + 'static)) -> Option<&'a Error> {
    causes(error).find_map(
        |cause| match cause.downcast_ref::<reqwest_middleware::Error>() {
            // The middleware's error is transparent, so what it holds is not among its sources.
            Some(wrapper) => wrapper.gate_error(),
            None => cause.downcast_ref(),
        },
    )
}
