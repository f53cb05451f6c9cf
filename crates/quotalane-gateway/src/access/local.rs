//! Without keys, any web page could have its visitor's browser call the gateway. These checks
//! stop a cross-site request, and a name that was made to resolve to loopback.

use std::net::IpAddr;

use http::header::{HOST, ORIGIN};
use http::request::Parts;
use http::uri::Authority;

use crate::refusal::Refusal;

pub(super) fn check(request: &Parts) -> Result<(), Refusal> {
    let host = request.headers.get(HOST).map(http::HeaderValue::as_bytes);
    let host = host
        .filter(|host| is_loopback(host))
        .ok_or(Refusal::Foreign("Host"))?;
    let mut origins = request.headers.get_all(ORIGIN).into_iter();
    let is_own = origins.all(|origin| origin.as_bytes().strip_prefix(b"http://") == Some(host));
    is_own.then_some(()).ok_or(Refusal::Foreign("Origin"))
}

fn is_loopback(host: &[u8]) -> bool {
    Authority::try_from(host).is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost")
            || name
                .parse()
                .is_ok_and(|ip: IpAddr| ip.to_canonical().is_loopback())
    })
}
