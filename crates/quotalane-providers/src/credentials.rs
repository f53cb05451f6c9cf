//! Where a request says whose it is.

use http::header::{AUTHORIZATION, HeaderName};
use http::request::Parts;
use http::{HeaderValue, Uri};

use crate::Api;

/// Headers that name an account or a host, and do not look like credentials.
const ACCOUNT_HEADERS: [&str; 5] = [
    "host",
    "openai-organization",
    "openai-project",
    "x-goog-user-project",
    "x-goog-request-params",
];
/// Gateways invent their own headers, so credentials are known by the words in their names.
const CREDENTIAL_WORDS: [&str; 9] = [
    "apikey",
    "auth",
    "authorization",
    "cookie",
    "cookie2",
    "key",
    "secret",
    "signature",
    "token",
];
/// The parameters that are part of an API. Any other may be a credential.
const API_PARAMETERS: [&str; 5] = ["api-version", "alt", "$alt", "%24alt", "beta"];

/// The header that carries an API's key, and what comes before the key in it.
pub(crate) fn key_header(api: Api, names_model_in_path: bool) -> (HeaderName, &'static str) {
    match api {
        Api::OpenAi => (AUTHORIZATION, "Bearer "),
        // Claude on Vertex takes only access tokens.
        Api::Anthropic if names_model_in_path => (AUTHORIZATION, "Bearer "),
        Api::Anthropic => (HeaderName::from_static("x-api-key"), ""),
        Api::Azure => (HeaderName::from_static("api-key"), ""),
        Api::Gemini => (HeaderName::from_static("x-goog-api-key"), ""),
    }
}

/// Takes out of a request all that ties it to an account, so that it can go to another.
pub fn strip_credentials(request: &mut Parts) -> Result<(), http::Error> {
    let headers = request.headers.iter();
    let found = headers.filter(|(name, value)| is_credential(name.as_str(), value));
    for name in found.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
        request.headers.remove(name);
    }

    let url = &request.uri;
    let mut target = url.path().to_owned();
    let kept = (url.query().unwrap_or_default().split('&')).filter(|pair| {
        let name = pair.split_once('=').map_or(*pair, |(name, _)| name);
        API_PARAMETERS.contains(&name)
    });
    for (index, pair) in kept.enumerate() {
        target.extend([if index == 0 { "?" } else { "&" }, pair]);
    }
    let mut parts = url.clone().into_parts();
    parts.path_and_query = Some(target.try_into()?);
    if let Some((_user, host)) = url.authority().and_then(|it| it.as_str().rsplit_once('@')) {
        parts.authority = Some(host.parse()?);
    }
    request.uri = Uri::from_parts(parts)?;
    Ok(())
}

fn is_credential(name: &str, value: &HeaderValue) -> bool {
    value.is_sensitive()
        || ACCOUNT_HEADERS.contains(&name)
        || (name.split(['-', '_'])).any(|word| CREDENTIAL_WORDS.contains(&word))
}
