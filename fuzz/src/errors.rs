//! The bodies of errors.

use http::HeaderMap;
use jiff::Timestamp;
use quotalane_core::{FailureKind, Tokens};
use serde_json::Value;

use crate::delays::LONGEST_HINT;
use crate::{DIALECTS, NOW, endpoint};

/// A wait is bounded, what may be logged is a short name, and an error means the same in an array,
/// where Google puts it. Says whether the body told more than the status.
pub fn check(body: &[u8]) -> bool {
    let is_object = matches!(serde_json::from_slice(body), Ok(Value::Object(_)));
    let wrapped = [b"[", body, b"]"].concat();
    let mut is_telling = false;
    for endpoint in DIALECTS.map(endpoint) {
        for (status, now) in [(429, NOW), (429, Timestamp::MAX), (400, Timestamp::MIN)] {
            let judge = |body| {
                let it = endpoint.classify(Tokens(50_000), status, &HeaderMap::new(), body, now);
                (it.kind, it.retry_after, it.quota_metric)
            };
            let verdict = judge(body);
            let (kind, hint, metric) = &verdict;
            assert!(hint.is_none_or(|it| *kind != FailureKind::Permanent && it <= LONGEST_HINT));
            let is_name =
                |it: &String| it.len() <= 96 && it.bytes().all(|it| it.is_ascii_graphic());
            assert!(metric.as_ref().is_none_or(is_name));
            if is_object {
                assert_eq!(judge(&wrapped), verdict);
            }
            is_telling |= verdict != judge(b"");
        }
        assert!(endpoint.quotas_in_error(429, body).len() <= 16);
    }
    is_telling
}
