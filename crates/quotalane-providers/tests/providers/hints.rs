use std::time::Duration;

use super::*;

type Headers<'a> = &'a [(&'a str, &'a str)];

#[test]
fn the_wait_comes_from_the_most_exact_source() {
    let in_30_seconds = (now().as_millisecond() + 30_000).to_string();
    let five_past = ("retry-after", "Tue, 01 Dec 2026 20:05:00 GMT");
    #[rustfmt::skip]
    let rows: &[(Headers<'_>, &str, Option<u64>)] = &[
        (&[("retry-after", "300")], "", Some(300_000)),
        (&[("retry-after", "1.5")], "Please try again in 9s.", Some(1_500)),
        (&[five_past], "", Some(300_000)),
        (&[five_past, ("date", "Tue, 01 Dec 2026 20:04:00 GMT")], "", Some(60_000)),
        (&[("retry-after", "Tuesday, 01-Dec-26 20:05:00 GMT")], "", Some(300_000)),
        (&[("retry-after-ms", "250"), ("retry-after", "1")], "", Some(250)),
        (&[("retry-after-ms", "0"), ("retry-after", "1")], "", Some(1_000)),
        (&[], "Please try again in 800ms. 5 minutes later…", Some(800)),
        (&[], "Please try again in 23h18m29.5s.", Some(83_909_500)),
        (&[], "Please retry after 7 seconds.", Some(7_000)),
        (&[], "Try again in 1 minute 5 seconds", Some(65_000)),
        (&[("x-ratelimit-remaining", "0"), ("x-ratelimit-reset", &in_30_seconds)], "", Some(30_000)),
        // Out of bounds, or nonsense.
        (&[("retry-after", "1e99")], "", Some(25 * 3_600_000)),
        (&[("retry-after", "Mon, 30 Nov 2026 20:00:00 GMT")], "", None),
        (&[("retry-after", "-5"), ("retry-after-ms", "NaN")], "Try again in a while", None),
        // These say when a bucket is full, not when it has room.
        (&[("x-ratelimit-remaining-requests", "0"), ("x-ratelimit-reset-requests", "23h59m")], "", None),
        (&[("x-ratelimit-remaining-tokens", "-1"), ("x-ratelimit-reset-tokens", "500")], "", None),
        (&[("anthropic-ratelimit-tokens-reset", "2026-12-01T20:01:00Z")], "", None),
    ];
    for (headers, message, millis) in rows {
        let body = serde_json::json!({"error": {"message": message}}).to_string();
        let failure = classify(CHAT, 429, headers, &body);
        let expected = (FailureKind::RateLimited, millis.map(Duration::from_millis));
        assert_eq!(
            (failure.kind, failure.retry_after),
            expected,
            "{headers:?} {message}"
        );
    }
}

#[test]
fn an_overload_keeps_its_hint_and_a_permanent_error_has_none() {
    let hint = |status| classify(CHAT, status, &[("retry-after", "2")], "").retry_after;
    assert_eq!(hint(503), Some(Duration::from_secs(2)));
    assert_eq!(hint(400), None);
}
