//! Refuses a body that nests too deeply, or is for a model that the caller may not use.

mod nesting;

use std::fmt;

use bytes::Bytes;
use quotalane_providers::Endpoint;
use serde::Deserializer;
use serde::de::{IgnoredAny, MapAccess, Visitor};

use crate::access::Caller;
use crate::refusal::Refusal;

/// A larger body takes long enough to scan that it would hold up other requests.
const INLINE_BODY_BYTES: usize = 256 << 10;

pub(crate) async fn check(
    caller: Caller<'_>,
    endpoint: &Endpoint,
    body: &Bytes,
    max_depth: usize,
) -> Result<(), Refusal> {
    let endpoint = (!caller.may_use_any_model()).then(|| endpoint.clone());
    let (is_small, body) = (body.len() <= INLINE_BODY_BYTES, body.clone());
    let scan = move || {
        if nesting::is_deeper_than(&body, max_depth) {
            return Err(Refusal::TooDeep(max_depth));
        }
        endpoint.map(|it| only_model(&it, &body)).transpose()
    };
    let model = if is_small {
        scan()?
    } else {
        (tokio::task::spawn_blocking(scan).await).map_err(|_| quotalane::Error::ShuttingDown)??
    };
    let is_allowed = model.is_none_or(|model| caller.may_use(&model));
    is_allowed.then_some(()).ok_or(Refusal::NotAllowed("model"))
}

fn only_model(endpoint: &Endpoint, body: &[u8]) -> Result<String, Refusal> {
    let model = endpoint.inspect(body)?.model;
    match serde_json::Deserializer::from_slice(body).deserialize_map(NamesOneModel) {
        Ok(true) => Ok(model),
        Ok(false) | Err(_) => Err(Refusal::AmbiguousModel),
    }
}

/// Servers differ in which of two keys they take and in whether case matters, and some take a
/// list of `models` to fall back on.
struct NamesOneModel;

impl<'de> Visitor<'de> for NamesOneModel {
    type Value = bool;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<bool, A::Error> {
        let (mut is_named, mut is_plain) = (false, true);
        while let Some((key, IgnoredAny)) = members.next_entry::<String, _>()? {
            if matches!(&*key.to_uppercase(), "MODEL" | "MODELS") {
                is_plain &= key == "model" && !is_named;
                is_named = true;
            }
        }
        Ok(is_plain)
    }
}
