//! Holds a request to what its key allows.

use http::HeaderMap;
use quotalane::Call;
use quotalane::relay::Client;
use smol_str::SmolStr;

use crate::refusal::Refusal;

/// `None` where there are no keys, and every caller is trusted.
#[derive(Clone, Copy)]
pub(crate) struct Caller<'a>(pub(super) Option<&'a Client>);

impl Caller<'_> {
    /// The call's lane, and the options that no header can override.
    pub(crate) fn call(
        self,
        headers: &HeaderMap,
        top_lane: &SmolStr,
    ) -> Result<(SmolStr, Call), Refusal> {
        let allowed = self.0.and_then(|client| client.lanes.as_deref());
        let default = allowed.and_then(<[_]>::first).unwrap_or(top_lane);
        let lane = claim(headers, "x-quotalane-lane").map_or_else(|| default.clone(), Into::into);
        if allowed.is_some_and(|lanes| !lanes.contains(&lane)) {
            return Err(Refusal::NotAllowed("lane"));
        }
        let mut call = Call::from_request().lane(&lane);
        if let Some(tenant) = self.0.and_then(|client| client.tenant.as_ref()) {
            if claim(headers, "x-quotalane-tenant").is_some_and(|claimed| claimed != tenant) {
                return Err(Refusal::NotAllowed("tenant"));
            }
            call = call.tenant(tenant);
        }
        Ok((lane, call))
    }

    pub(crate) fn may_use_any_model(self) -> bool {
        self.0.is_none_or(|client| client.models.is_none())
    }

    pub(crate) fn may_use(self, model: &str) -> bool {
        let allowed = self.0.and_then(|client| client.models.as_ref());
        allowed.is_none_or(|models| models.iter().any(|it| it == model))
    }
}

/// A value that is not UTF-8 is refused later, with the other bad tags.
fn claim<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    let values = headers.get_all(name).into_iter();
    (values.filter_map(|value| str::from_utf8(value.as_bytes()).ok()))
        .map(str::trim)
        .rfind(|value| !value.is_empty())
}
