//! Finds how long a provider asks us to wait.
//!
//! The reset headers of OpenAI, Azure and Anthropic are no hint. They say when a bucket will be
//! full, which can be a day after it has room, and Azure's come in no fixed unit.

use std::time::Duration;

use http::HeaderMap;
use jiff::Timestamp;

use super::Report;

/// No quota that is worth waiting for lasts longer than the day on which the clocks go back.
const MAX_HINT: Duration = Duration::from_secs(25 * 3600);

/// A wait of zero is no hint: hosts send it beside a real one, or for want of one.
pub(super) fn find(headers: &HeaderMap, report: &Report, now: Timestamp) -> Option<Duration> {
    let header = |name: &str| Some(headers.get(name)?.to_str().ok()?.trim());
    // Measuring by the server's clock cancels its difference from ours.
    let until = |moment: Timestamp| {
        let sent = header("date").and_then(http_date).unwrap_or(now);
        seconds(sent.duration_until(moment).as_secs_f64())
    };

    let millis = || seconds(header("retry-after-ms")?.parse::<f64>().ok()? / 1e3);
    let retry_after = || {
        let value = header("retry-after")?;
        spelt_out(value, 1.0).or_else(|| until(http_date(value)?))
    };
    // Google cuts `retryDelay` to whole seconds and gives the fraction in the message.
    let in_body = || {
        let in_message = ["try again in ", "retry in ", "retry after "]
            .into_iter()
            .find_map(|phrase| spelt_out(report.after(phrase).next()?, 0.0));
        spelt_out(&report.retry_delay, 0.0).max(in_message)
    };
    // OpenRouter's window ends at this many milliseconds after the epoch.
    let window_end = || {
        header("x-ratelimit-remaining").filter(|&remaining| remaining == "0")?;
        until(Timestamp::from_millisecond(header("x-ratelimit-reset")?.parse().ok()?).ok()?)
    };
    millis()
        .or_else(retry_after)
        .or_else(in_body)
        .or_else(window_end)
}

fn http_date(text: &str) -> Option<Timestamp> {
    httpdate::parse_http_date(text).ok()?.try_into().ok()
}

/// Reads the duration that `text` starts with: `800ms`, `1m26.4s`, `7 seconds`.
///
/// A number that is all of the text counts `bare_unit` seconds each.
pub(crate) fn spelt_out(mut text: &str, bare_unit: f64) -> Option<Duration> {
    if let Ok(number) = text.parse::<f64>() {
        return seconds(number * bare_unit);
    }
    let mut total = 0.0;
    while let Some((term, rest)) = term(text) {
        total += term;
        text = rest.trim_start();
    }
    seconds(total)
}

/// Reads a number and its unit, as seconds.
fn term(text: &str) -> Option<(f64, &str)> {
    let (number, rest) = split_while(text, |c| c.is_ascii_digit() || c == '.')?;
    let (unit, rest) = split_while(rest.trim_start(), |c| c.is_ascii_alphabetic())?;
    let unit = match unit {
        "ms" | "millisecond" | "milliseconds" => 1e-3,
        "s" | "sec" | "second" | "seconds" => 1.0,
        "m" | "min" | "minute" | "minutes" => 60.0,
        "h" | "hour" | "hours" => 3_600.0,
        "d" | "day" | "days" => 86_400.0,
        _ => return None,
    };
    Some((number.parse::<f64>().ok()? * unit, rest))
}

fn split_while(text: &str, belongs: fn(char) -> bool) -> Option<(&str, &str)> {
    text.split_at_checked(text.find(|c| !belongs(c)).unwrap_or(text.len()))
}

fn seconds(seconds: f64) -> Option<Duration> {
    let wait = Duration::try_from_secs_f64(seconds.clamp(0.0, MAX_HINT.as_secs_f64())).ok()?;
    (!wait.is_zero()).then_some(wait)
}
