//! The headers that must not be passed from one connection to the next.

use http::HeaderMap;

/// RFC 9110, section 7.6.1.
const HOP_BY_HOP: [&str; 6] = [
    "connection",
    "keep-alive",
    "proxy-connection",
    "te",
    "transfer-encoding",
    "upgrade",
];

/// The body is framed anew, and whoever relays the reply must not repeat the old framing.
pub fn strip_hop_by_hop(headers: &mut HeaderMap) {
    let listed = listed_in(headers, "connection").map(str::to_owned);
    let listed: Vec<_> = listed.collect();
    for name in listed.iter().map(String::as_str).chain(HOP_BY_HOP) {
        headers.remove(name);
    }
}

/// The items of a header whose values are lists.
pub fn listed_in<'a>(headers: &'a HeaderMap, name: &str) -> impl Iterator<Item = &'a str> {
    let lists = (headers.get_all(name).into_iter()).filter_map(|list| list.to_str().ok());
    lists.flat_map(|list| list.split(',')).map(str::trim)
}
