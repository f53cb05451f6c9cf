//! The headers that say how long to wait, and how much quota is left.

use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue};
use jiff::Timestamp;
use quotalane_core::Tokens;
use quotalane_providers::Api;

use crate::{CHAT, NOW, endpoint};

/// The day on which the clocks go back.
pub(crate) const LONGEST_HINT: Duration = Duration::from_hours(25);

/// Takes lines of `name: value`. A wait is above zero and bounded, a plain `Retry-After` is obeyed
/// exactly, and no impossible quota is reported. Says whether anything was found.
pub fn check(lines: &[u8]) -> bool {
    let headers: HeaderMap = lines.split(|it| *it == b'\n').filter_map(header).collect();
    let mut has_found = false;
    for now in [Timestamp::MIN, NOW, Timestamp::MAX] {
        let hint = (endpoint(CHAT).classify(Tokens(0), 503, &headers, b"", now)).retry_after;
        assert!(hint.is_none_or(|it| !it.is_zero() && it <= LONGEST_HINT));
        if let Some(stated) = plain_retry_after(&headers) {
            assert_eq!(hint, Some(stated.min(LONGEST_HINT)));
        }
        has_found |= hint.is_some();

        for (api, host) in [
            (Api::OpenAi, None),
            (Api::OpenAi, Some("api.groq.com")),
            (Api::Azure, None),
            (Api::Anthropic, None),
        ] {
            for report in api.quotas_in_headers(host, &headers, now) {
                assert!(!report.per.is_zero(), "{report:?}");
                assert!(report.limit.is_none() || report.remaining <= report.limit);
                has_found = true;
            }
        }
    }
    has_found
}

fn header(line: &[u8]) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = line.split_at(line.iter().position(|it| *it == b':')?);
    name.try_into()
        .ok()
        .zip(value[1..].trim_ascii().try_into().ok())
}

fn plain_retry_after(headers: &HeaderMap) -> Option<Duration> {
    let seconds = headers.get("retry-after")?.to_str().ok()?.parse().ok()?;
    let is_overruled = headers.contains_key("retry-after-ms");
    (seconds > 0 && !is_overruled).then(|| Duration::from_secs(seconds))
}
