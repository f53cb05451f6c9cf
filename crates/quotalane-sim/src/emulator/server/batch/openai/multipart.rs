//! Splits a `multipart/form-data` body.

use axum::http::{HeaderMap, header::CONTENT_TYPE};

const MAX_PARTS: usize = 16;
/// RFC 2046's limit, which also bounds the cost of searching.
const MAX_BOUNDARY_BYTES: usize = 70;

pub(super) struct Part<'a> {
    pub(super) name: &'a str,
    pub(super) filename: Option<&'a str>,
    pub(super) content: &'a [u8],
}

pub(super) fn parts<'a>(headers: &HeaderMap, body: &'a [u8]) -> Option<Vec<Part<'a>>> {
    let content_type = headers.get(CONTENT_TYPE)?.to_str().ok()?;
    let boundary = parameter(
        content_type.strip_prefix("multipart/form-data")?,
        "boundary",
    )
    .filter(|boundary| (1..=MAX_BOUNDARY_BYTES).contains(&boundary.len()))?;
    let delimiter = format!("\r\n--{boundary}");
    // The first delimiter need not follow a line break.
    let (_, mut rest) = split(body, delimiter.trim_start())?;
    let mut parts = Vec::new();
    while !rest.starts_with(b"--") {
        if parts.len() == MAX_PARTS {
            return None;
        }
        let (bytes, tail) = split(rest, &delimiter)?;
        parts.push(part(bytes)?);
        rest = tail;
    }
    Some(parts)
}

fn part(bytes: &[u8]) -> Option<Part<'_>> {
    let (head, content) = split(bytes, "\r\n\r\n")?;
    let (_, disposition) = str::from_utf8(head)
        .ok()?
        .lines()
        .filter_map(|line| line.split_once(':'))
        .find(|(name, _)| name.eq_ignore_ascii_case("content-disposition"))?;
    Some(Part {
        name: parameter(disposition, "name")?,
        filename: parameter(disposition, "filename"),
        content,
    })
}

fn parameter<'a>(header: &'a str, name: &str) -> Option<&'a str> {
    header
        .split(';')
        .filter_map(|pair| pair.trim().split_once('='))
        .find(|(key, _)| key.eq_ignore_ascii_case(name))
        .map(|(_, value)| value.trim_matches('"'))
}

fn split<'a>(bytes: &'a [u8], mark: &str) -> Option<(&'a [u8], &'a [u8])> {
    let place = bytes
        .windows(mark.len())
        .position(|window| window == mark.as_bytes())?;
    Some((bytes.get(..place)?, bytes.get(place + mark.len()..)?))
}
