//! Where a model's provider is, and the key to it.

use std::sync::atomic::{AtomicBool, Ordering};

use http::request::Parts;
use http::{HeaderValue, Uri};
use quotalane_config::ProviderConfig;
use quotalane_providers::{Api, BaseUrl, Endpoint, strip_credentials};
use secrecy::zeroize::Zeroizing;
use secrecy::{ExposeSecret, SecretString};

use crate::error::Error;

/// A model without a provider has an empty one, and is wherever the client sends its request.
#[derive(Debug)]
pub struct Upstream {
    api: Option<Api>,
    base: Option<BaseUrl>,
    /// The error is the name of the variable that should have held it.
    key: Result<Option<SecretString>, String>,
    /// The first about the key, the second about the form of requests.
    has_warned: [AtomicBool; 2],
}

/// Why a request cannot be sent to a provider. It continues "its provider".
#[derive(Debug, thiserror::Error)]
#[expect(missing_docs, reason = "each has its message")]
pub enum Obstacle<'a> {
    #[error("speaks the {own:?} API, and the request is for the {wanted:?} API")]
    OtherApi { own: Api, wanted: Api },
    #[error("takes requests in another form, as only one of the two is Vertex")]
    OtherForm,
    #[error("has a `base_url`, and the request's URI has no host to replace")]
    NoHost,
    #[error("has no key, as the environment variable {0} is unset or holds none")]
    NoKey(&'a str),
    #[error("is not named; add a [providers.NAME] table, and set `provider` for the model")]
    Unnamed,
    #[error("needs a `base_url` for requests of this form")]
    NoBase,
}

impl Upstream {
    /// Reads the key from the environment.
    pub fn new(provider: Option<&ProviderConfig>) -> Self {
        let variable = provider.and_then(|it| it.api_key_env.as_deref());
        let read = |name: &str| with_key_in(name, |key| key.into()).ok_or_else(|| name.to_owned());
        Self {
            api: provider.map(|it| it.api),
            base: provider.and_then(|it| BaseUrl::parse(it.base_url.as_deref()?)),
            key: variable.map(read).transpose(),
            has_warned: Default::default(),
        }
    }

    /// What keeps a request that was written for `api` at `host` from being moved here.
    pub fn obstacle(&self, api: Api, host: Option<&str>, is_relayed: bool) -> Option<Obstacle<'_>> {
        if let Some(own) = self.api.filter(|own| *own != api) {
            return Some(Obstacle::OtherApi { own, wanted: api });
        }
        match (&self.base, host, &self.key) {
            _ if is_relayed && self.api.is_none() => Some(Obstacle::Unnamed),
            (None, ..) if is_relayed && (host.is_none() || host != api.home_host()) => {
                Some(Obstacle::NoBase)
            }
            (Some(_), None, _) => Some(Obstacle::NoHost),
            (Some(base), Some(host), _) if base.needs_translation_from(api, host) => {
                Some(Obstacle::OtherForm)
            }
            (.., Err(variable)) => Some(Obstacle::NoKey(variable)),
            _ => None,
        }
    }

    /// Once for each config, since every call would say the same.
    pub(crate) fn warn_of_skipping(&self, model: &str, obstacle: &Obstacle<'_>) {
        let topic = usize::from(!matches!(obstacle, Obstacle::NoKey(_)));
        if !self.has_warned[topic].swap(true, Ordering::Relaxed) {
            tracing::warn!(target: "quotalane", model, "HTTP calls skip this model: its provider {obstacle}");
        }
    }

    /// Whether the config places the provider at another origin than `url`.
    pub fn is_elsewhere(&self, url: &Uri) -> bool {
        self.base
            .as_ref()
            .is_some_and(|base| !base.is_origin_of(url))
    }

    /// Whether the config says that `url` is Azure's, which its path and host may not show.
    pub fn is_azure_at(&self, url: &Uri) -> bool {
        self.api == Some(Api::Azure) && self.base.as_ref().is_some_and(|base| base.contains(url))
    }

    /// Addresses a request to this provider and account. One that `is_relayed` has no credentials.
    pub fn address(
        &self,
        request: &mut Parts,
        endpoint: &Endpoint,
        api: Api,
        is_relayed: bool,
    ) -> Result<(), Error> {
        let (name, scheme) = endpoint.key_header(api);
        let key = self.key.as_ref().ok().and_then(Option::as_ref);
        let key = key.map(|key| header_value(scheme, key)).transpose()?;
        let sent = request.headers.get(&name);
        let shows_no_key = sent.is_none();

        let has_other_key = key.as_ref().is_some_and(|key| sent != Some(key));
        let changes_account = has_other_key || self.is_elsewhere(&request.uri);
        if changes_account && !is_relayed {
            strip_credentials(request).map_err(Error::invalid)?;
        }
        if let Some(base) = &self.base
            && (changes_account || !base.contains(&request.uri))
        {
            request.uri = (base.locate(api, &request.uri)).ok_or_else(|| {
                Error::invalid("the request's path does not fit its provider's `base_url`")
            })?;
        }
        // reqwest adds a client's default headers after us, unless the request has them already.
        let blank = (changes_account && shows_no_key).then(|| HeaderValue::from_static(""));
        if let Some(value) = key.or(blank) {
            request.headers.insert(name, value);
        }
        Ok(())
    }
}

/// Lends out the key that an environment variable holds, if it holds one.
pub fn with_key_in<T>(variable: &str, borrower: impl FnOnce(&str) -> T) -> Option<T> {
    let value = Zeroizing::new(std::env::var(variable).ok()?);
    // A key that was read from a file often ends in a newline.
    let key = value.trim();
    (!key.is_empty() && key.bytes().all(|byte| byte.is_ascii_graphic())).then(|| borrower(key))
}

fn header_value(scheme: &str, key: &SecretString) -> Result<HeaderValue, Error> {
    let text = Zeroizing::new([scheme, key.expose_secret()].concat());
    let mut value = HeaderValue::from_str(&text).map_err(Error::invalid)?;
    value.set_sensitive(true);
    Ok(value)
}
