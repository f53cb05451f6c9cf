//! Reads a store's URL. One with several hosts is no URL to the crates that parse them.

use std::net::Ipv6Addr;
use std::str::FromStr;

use percent_encoding::percent_decode_str;

use super::{Location, Node, Password, RedisAddress, Topology};

const REDIS_PORT: u16 = 6_379;
const SENTINEL_PORT: u16 = 26_379;
const MAX_NODES: usize = 32;

/// What is wrong with a store's URL. It never quotes the URL, which may hold a password.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum UrlError {
    /// It names no store that there is.
    #[error(
        "it must be \"memory\", or begin with sqlite://, redis://, redis+sentinel:// or \
         redis+cluster:// (rediss for TLS)"
    )]
    Scheme,
    /// An SQLite URL names no file.
    #[error(
        "it needs a file's path, as in 'sqlite://state.db' or 'sqlite:///var/lib/state.db'; to \
         keep nothing, write \"memory\""
    )]
    Path,
    /// Nothing expands a tilde.
    #[error("`~` is not expanded; write the whole path")]
    Tilde,
    /// It has a query or a fragment.
    #[error("it takes no options after `?` or `#`; they are keys of [store]")]
    Options,
    /// A host or a port cannot be read.
    #[error("each server must be HOST or HOST:PORT, with an IPv6 address in brackets")]
    Node,
    /// A standalone server has company.
    #[error("several servers need redis+sentinel:// or redis+cluster://, and 32 are the most")]
    Nodes,
    /// A Sentinel URL lacks the master's name.
    #[error("it needs the master's name, as in redis+sentinel://one,two,three/mymaster")]
    Master,
    /// What follows the hosts is not a database.
    #[error("only a database's number may follow the servers, and a cluster has only database 0")]
    Database,
    /// An escape in the user or the password is not UTF-8.
    #[error("its user and password must be UTF-8, with `%` written as %25")]
    Credentials,
}

impl FromStr for Location {
    type Err = UrlError;

    fn from_str(url: &str) -> Result<Self, UrlError> {
        let url = url.trim();
        let (scheme, rest) = url.split_once("://").unwrap_or((url, ""));
        let scheme = scheme.to_ascii_lowercase();
        let (server, topology) = scheme.split_once('+').unwrap_or((&scheme, ""));
        let has_tls = match (server, topology) {
            ("memory", "") if rest.is_empty() => return Ok(Self::Memory),
            ("sqlite", "") => return sqlite(rest),
            ("redis" | "valkey", _) => false,
            ("rediss" | "valkeys", _) => true,
            _ => return Err(UrlError::Scheme),
        };
        let address = redis(topology, has_tls, rest)?;
        Ok(Self::Redis(Box::new(address.into())))
    }
}

fn sqlite(path: &str) -> Result<Location, UrlError> {
    // In double quotes, "C:\temp" has a tab in it.
    if path.is_empty() || path == ":memory:" || path.contains(char::is_control) {
        Err(UrlError::Path)
    } else if path.starts_with('~') {
        Err(UrlError::Tilde)
    } else if path.contains('?') {
        Err(UrlError::Options)
    } else {
        Ok(Location::Sqlite(path.into()))
    }
}

fn redis(topology: &str, has_tls: bool, rest: &str) -> Result<RedisAddress, UrlError> {
    // The last `@`, so that a password may hold any character but `%` as it is.
    let (credentials, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
    let (username, password) = credentials.split_once(':').unwrap_or((credentials, ""));
    if rest.contains(['?', '#']) {
        return Err(UrlError::Options);
    }
    let (nodes, path) = rest.split_once('/').unwrap_or((rest, ""));
    let path = path.trim_end_matches('/');
    let (topology, port, database) = match topology {
        "" => (Topology::Standalone, REDIS_PORT, path),
        "cluster" => (Topology::Cluster, REDIS_PORT, path),
        "sentinel" => {
            let (master, database) = path.split_once('/').unwrap_or((path, ""));
            if master.is_empty() || !master.chars().all(|it| it.is_ascii_graphic()) {
                return Err(UrlError::Master);
            }
            (Topology::Sentinel(master.into()), SENTINEL_PORT, database)
        }
        _ => return Err(UrlError::Scheme),
    };
    let nodes = (nodes.split(',')).map(|it| node(it.trim(), port).ok_or(UrlError::Node));
    let nodes = nodes.collect::<Result<Vec<_>, _>>()?;
    if nodes.len() > MAX_NODES || (nodes.len() > 1 && topology == Topology::Standalone) {
        return Err(UrlError::Nodes);
    }
    let database = match database {
        "" | "0" => 0,
        _ if topology == Topology::Cluster => return Err(UrlError::Database),
        number => number.parse().map_err(|_| UrlError::Database)?,
    };
    Ok(RedisAddress {
        topology,
        nodes,
        has_tls,
        username: decoded(username)?,
        password: decoded(password)?.map(Password),
        database,
    })
}

fn node(text: &str, default_port: u16) -> Option<Node> {
    let (host, port) = if let Some(bracketed) = text.strip_prefix('[') {
        (bracketed.split_once(']')).filter(|(host, _)| host.parse::<Ipv6Addr>().is_ok())?
    } else {
        let is_in_name = |it: char| it.is_ascii_alphanumeric() || "-._".contains(it);
        let (host, port) = text.split_at(text.find(':').unwrap_or(text.len()));
        (!host.is_empty() && host.chars().all(is_in_name)).then_some((host, port))?
    };
    let port = match port {
        "" => default_port,
        port => (port.strip_prefix(':')?.parse().ok()).filter(|port| *port > 0)?,
    };
    let host = host.to_owned();
    Some(Node { host, port })
}

fn decoded(text: &str) -> Result<Option<String>, UrlError> {
    let text = (percent_decode_str(text).decode_utf8()).map_err(|_| UrlError::Credentials)?;
    Ok((!text.is_empty()).then(|| text.into_owned()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_shown_in_full_but_for_its_credentials() {
        for (url, shown) in [
            ("memory", "memory"),
            ("sqlite://state.db", "sqlite://state.db"),
            (r"sqlite://C:\data\state.db", r"sqlite://C:\data\state.db"),
            (" Valkey://cache/ ", "redis://cache:6379"),
            ("rediss://me:p%40ss@[::1]:7000/2", "rediss://[::1]:7000/2"),
            ("redis+cluster://a, b:1", "redis+cluster://a:6379,b:1"),
            (
                "rediss+sentinel://:pw@a,b/main/3",
                "rediss+sentinel://a:26379,b:26379/main/3",
            ),
        ] {
            assert_eq!(url.parse::<Location>().unwrap().to_string(), shown);
        }
    }

    #[test]
    fn a_password_may_be_escaped_or_not_and_is_never_printed() {
        for url in ["redis://me:a/b@c?@host", "redis://me:a%2Fb%40c%3F@host"] {
            let location = url.parse::<Location>().unwrap();
            let Location::Redis(settings) = &location else {
                panic!("{location:?}");
            };

            assert_eq!(settings.address.username.as_deref(), Some("me"));
            assert_eq!(settings.address.password, Some(Password("a/b@c?".into())));
            assert!(!format!("{location} {location:?}").contains("a/b"));
        }
    }

    #[test]
    fn each_mistake_has_its_error() {
        for (url, error) in [
            ("", UrlError::Scheme),
            ("localhost:6379", UrlError::Scheme),
            ("postgres://db", UrlError::Scheme),
            ("redis+ring://a", UrlError::Scheme),
            ("sqlite://", UrlError::Path),
            ("sqlite://:memory:", UrlError::Path),
            ("sqlite://~/state.db", UrlError::Tilde),
            ("sqlite://state.db?mode=rwc", UrlError::Options),
            ("redis://a?protocol=3", UrlError::Options),
            ("redis://", UrlError::Node),
            ("redis://a:99999", UrlError::Node),
            ("redis://::1", UrlError::Node),
            ("redis://a,b", UrlError::Nodes),
            ("redis+sentinel://a,b", UrlError::Master),
            ("redis://a/main", UrlError::Database),
            ("redis+cluster://a/1", UrlError::Database),
            ("redis://:%FF@a", UrlError::Credentials),
        ] {
            assert_eq!(url.parse::<Location>(), Err(error), "{url}");
        }
    }
}
