//! Moves a request's URL to another endpoint of the same API.

use std::fmt;

use http::uri::{Builder, Uri};

use crate::Api;
use crate::api::is_under;
use crate::route::Route;

/// Where a provider is: an origin, and any prefix that comes before the API's own paths.
///
/// It may go on as far as the version, as the SDKs' base URLs do, and on Vertex as far as the
/// project and location.
#[derive(Clone)]
pub struct BaseUrl(Uri);

impl BaseUrl {
    /// `None` unless `url` has a scheme and a host.
    pub fn parse(url: &str) -> Option<Self> {
        let url: Uri = url.parse().ok()?;
        (url.scheme().is_some() && url.host().is_some()).then_some(Self(url))
    }

    /// Whether `url` has the same scheme, host and port.
    pub fn is_origin_of(&self, url: &Uri) -> bool {
        let port = |url: &Uri| {
            let is_secure = url.scheme_str() == Some("https");
            url.port_u16().unwrap_or(if is_secure { 443 } else { 80 })
        };
        let hosts = self.0.host().zip(url.host());
        hosts.is_some_and(|(own, other)| own.eq_ignore_ascii_case(other))
            && self.0.scheme() == url.scheme()
            && port(&self.0) == port(url)
    }

    /// Whether `url` is at this origin and under this prefix.
    pub fn contains(&self, url: &Uri) -> bool {
        let rest = url.path().strip_prefix(self.prefix());
        self.is_origin_of(url) && rest.is_some_and(|rest| rest.starts_with('/'))
    }

    /// Whether a request that was written for `host` would have to be translated to come here.
    ///
    /// Vertex serves Claude and Gemini in other forms than their own APIs do.
    pub fn needs_translation_from(&self, api: Api, host: &str) -> bool {
        let is_vertex = |host: &str| {
            let makers = ["anthropic.com", "generativelanguage.googleapis.com"];
            let is_makers = makers.iter().any(|domain| is_under(Some(host), domain));
            (vertex_location(host).map(|_| true)).or(is_makers.then_some(false))
        };
        let both = is_vertex(host).zip(self.0.host().and_then(is_vertex));
        matches!(api, Api::Anthropic | Api::Gemini) && both.is_some_and(|(from, to)| from != to)
    }

    /// The URL here of the call that `url` makes, with the same query.
    pub fn locate(&self, api: Api, url: &Uri) -> Option<Uri> {
        let path = self.path(api, url.path().trim_end_matches('/'))?;
        with_path(&self.0, &path, url.query()).ok()
    }

    fn prefix(&self) -> &str {
        self.0.path().trim_end_matches('/')
    }

    fn path(&self, api: Api, path: &str) -> Option<String> {
        let (before, call) = path.split_at_checked(Route::parse(path)?.call_start)?;
        let prefix = self.prefix();
        let (root, version) = split_version(prefix);
        Some(match api {
            // Gemini's compatible paths begin with `/v1beta/openai`.
            Api::OpenAi => match split_version(prefix.trim_end_matches("/openai")) {
                (_, Some(_)) => format!("{prefix}{call}"),
                (_, None) => format!("{prefix}/v1{call}"),
            },
            Api::Azure => {
                let own = path.get(path.rfind("/openai/").unwrap_or(0)..)?;
                format!("{}{own}", root.trim_end_matches("/openai"))
            }
            Api::Anthropic | Api::Gemini if call.starts_with("/v1/") => format!("{root}{call}"),
            Api::Anthropic | Api::Gemini if split_project(prefix).1.is_some() => {
                format!("{prefix}{call}")
            }
            Api::Anthropic | Api::Gemini => {
                let (before, project) = split_project(before);
                let version = version.or(split_version(before).1).unwrap_or("v1");
                let scope = project.map(|(project, location)| {
                    let location = self.0.host().and_then(vertex_location).unwrap_or(location);
                    format!("/projects/{project}/locations/{location}")
                });
                format!("{root}/{version}{}{call}", scope.unwrap_or_default())
            }
        })
    }
}

/// Some proxies take their credential as part of the path.
impl fmt::Debug for BaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_struct("BaseUrl").field("host", &self.0.host())).finish_non_exhaustive()
    }
}

/// The URL of `path` and `query` at the origin of `url`.
pub fn with_path(url: &Uri, path: &str, query: Option<&str>) -> Result<Uri, http::Error> {
    let target = query.map_or_else(|| path.to_owned(), |query| [path, "?", query].concat());
    Builder::from(url.clone()).path_and_query(target).build()
}

/// Takes a last segment such as `v1` or `v1beta` off `path`.
fn split_version(path: &str) -> (&str, Option<&str>) {
    let is_version = |segment: &str| {
        let number = segment.strip_prefix('v').unwrap_or_default();
        let stage = number.trim_start_matches(|c: char| c.is_ascii_digit());
        stage != number
            && (stage.is_empty() || ["alpha", "beta"].iter().any(|it| stage.starts_with(it)))
    };
    let split = path.rsplit_once('/').filter(|(_, last)| is_version(last));
    split.map_or((path, None), |(root, version)| (root, Some(version)))
}

/// Takes Vertex's `/projects/{project}/locations/{location}` off `path`.
fn split_project(path: &str) -> (&str, Option<(&str, &str)>) {
    let split = || {
        let (root, scope) = path.rsplit_once("/projects/")?;
        Some((root, Some(scope.split_once("/locations/")?)))
    };
    split().unwrap_or((path, None))
}

/// The location that a host of Vertex serves.
pub(crate) fn vertex_location(host: &str) -> Option<&str> {
    match host.strip_suffix(".googleapis.com")? {
        "aiplatform" => Some("global"),
        name => (name.strip_suffix("-aiplatform"))
            .or_else(|| name.strip_prefix("aiplatform.")?.strip_suffix(".rep")),
    }
}
