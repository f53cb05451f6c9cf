//! `[providers.NAME]`

use std::collections::BTreeMap;
use std::fmt;

use http::Uri;
use quotalane_core::{Limit, Share, Sharing};
use quotalane_providers::Api;
use smol_str::SmolStr;

use crate::error::{Problem, Result};
use crate::limits::{Auto, LimitDefaults, LimitKeys};
use crate::table::{Field, Table};
use crate::{schema, secret};

const MAX_PROVIDERS: usize = 256;

pub(crate) const APIS: [(&str, Api); 4] = [
    ("openai", Api::OpenAi),
    ("azure", Api::Azure),
    ("anthropic", Api::Anthropic),
    ("gemini", Api::Gemini),
];

/// Who serves a model.
#[derive(Clone)]
pub struct ProviderConfig {
    /// Its name in the config.
    pub name: SmolStr,
    /// The API that it speaks.
    pub api: Api,
    /// Without a trailing slash.
    pub base_url: Option<String>,
    /// The host of `base_url`, in lowercase and without a port.
    pub host: Option<String>,
    /// The variable that holds its key.
    pub api_key_env: Option<String>,
    /// Whether streams are asked for their usage, if the config says.
    pub stream_usage: Option<bool>,
    /// The caps over all of its models.
    pub(crate) limits: Vec<Limit>,
}

impl ProviderConfig {
    pub(crate) fn api_of_quotas(&self) -> Api {
        self.api.of_quotas(self.host.as_deref())
    }
}

/// Some proxies take their credential as part of the path.
impl fmt::Debug for ProviderConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ProviderConfig")
            .field("name", &self.name)
            .field("api", &self.api)
            .field("base_url", &self.base_url.as_deref().map(secret::mask_url))
            .field("host", &self.host)
            .field("api_key_env", &self.api_key_env)
            .field("stream_usage", &self.stream_usage)
            .field("limits", &self.limits)
            .finish()
    }
}

pub(crate) fn read(
    root: &Table<'_>,
    margin: Option<Share>,
) -> Result<BTreeMap<SmolStr, ProviderConfig>> {
    let tables = root.named_tables("providers", schema::PROVIDER, MAX_PROVIDERS)?;
    let read = |(name, table)| Ok((SmolStr::new(name), provider(name, &table, margin)?));
    tables.into_iter().map(read).collect()
}

fn provider(name: &str, table: &Table<'_>, margin: Option<Share>) -> Result<ProviderConfig> {
    let api = table.read("api", |it| it.choice("api", &APIS))?;
    let (base_url, host) = table.read("base_url", url_and_host)?.unzip();
    let api_key_env = table.read("api_key_env", variable_name)?;
    let api = api.ok_or_else(|| table.missing("api", "\"openai\""))?;
    let limits = LimitKeys::default().overridden_by(table, Auto::OwnCap)?;
    let defaults = LimitDefaults::of_account(Some(api.of_quotas(host.as_deref())));
    Ok(ProviderConfig {
        name: name.into(),
        api,
        base_url,
        host,
        api_key_env,
        stream_usage: table.read("stream_usage", Field::boolean)?,
        limits: limits.shared(&defaults, &Sharing::Account(name.into()), margin),
    })
}

fn url_and_host(field: &Field<'_>) -> Result<(String, String)> {
    let url = field.value.as_str().unwrap_or_default().trim();
    let host = host_of(url).ok_or_else(|| field.error(Problem::BadUrl))?;
    Ok((url.trim_end_matches('/').to_owned(), host))
}

/// Refuses a user, a query and a fragment, which is where credentials travel.
fn host_of(url: &str) -> Option<String> {
    let uri: Uri = url.parse().ok()?;
    let authority = uri.authority()?;
    let host = authority.host();
    let is_plain = matches!(uri.scheme_str(), Some("http" | "https"))
        && !url.contains(['?', '#'])
        && !authority.as_str().contains('@')
        && !host.is_empty()
        && (authority.as_str() == host || authority.port_u16().is_some());
    is_plain.then(|| host.to_ascii_lowercase())
}

pub(crate) fn variable_name(field: &Field<'_>) -> Result<String> {
    let name = field.value.as_str().unwrap_or_default();
    let is_name = name.starts_with(|c: char| !c.is_ascii_digit())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    if !is_name || secret::may_hold_secret(name) {
        return Err(field.error(Problem::BadVariable));
    }
    Ok(name.to_owned())
}
