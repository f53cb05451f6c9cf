//! Where state is kept. This is compiled without the stores, so that any build can check a config.

mod url;

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use quotalane_core::ledger::OnFailure;

pub use url::UrlError;

/// Where state is kept. It is parsed from a URL, and displayed as one without its password.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Location {
    /// Nowhere: it ends with the process.
    #[default]
    Memory,
    /// In this file.
    Sqlite(PathBuf),
    /// In Redis or Valkey.
    Redis(Box<RedisSettings>),
}

/// How to reach Redis, and what to do without it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RedisSettings {
    /// What the URL says.
    pub address: RedisAddress,
    /// What every key begins with. Replicas with the same one share their limits.
    pub prefix: String,
    /// What calls do during an outage.
    pub on_failure: OnFailure,
    /// How long a silence counts as an outage.
    pub timeout: Duration,
    /// How long a silent replica keeps its permits.
    pub lease: Duration,
    /// The variable that holds the password, in place of the URL.
    pub password_env: Option<String>,
    /// The variable that holds the sentinels' password.
    pub sentinel_password_env: Option<String>,
    /// The authorities to trust, in place of the system's.
    pub ca_file: Option<PathBuf>,
    /// This client's certificate and its key.
    pub client_files: Option<(PathBuf, PathBuf)>,
}

/// What a Redis URL says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RedisAddress {
    /// What the nodes are.
    pub topology: Topology,
    /// At least one.
    pub nodes: Vec<Node>,
    /// Whether connections use TLS.
    pub has_tls: bool,
    /// The user, if not the default one.
    pub username: Option<String>,
    /// The user's password.
    pub password: Option<Password>,
    /// The number of the database.
    pub database: u16,
}

/// What the nodes in a Redis URL are.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Topology {
    /// The one server.
    Standalone,
    /// Sentinels, which know the master of this name.
    Sentinel(String),
    /// Some of a cluster's.
    Cluster,
}

/// One server.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Node {
    /// Its name or IP address.
    pub host: String,
    /// Its port.
    pub port: u16,
}

/// It is never printed.
#[derive(Clone, PartialEq, Eq)]
pub struct Password(pub(crate) String);

impl From<RedisAddress> for RedisSettings {
    fn from(address: RedisAddress) -> Self {
        Self {
            address,
            prefix: "quotalane".to_owned(),
            on_failure: OnFailure::default(),
            timeout: Duration::from_millis(250),
            lease: Duration::from_secs(10),
            password_env: None,
            sentinel_password_env: None,
            ca_file: None,
            client_files: None,
        }
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<hidden>")
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Memory => f.write_str("memory"),
            Self::Sqlite(path) => write!(f, "sqlite://{}", path.display()),
            Self::Redis(settings) => settings.address.fmt(f),
        }
    }
}

impl fmt::Display for RedisAddress {
    /// The user is left out too: it may be a password whose colon was forgotten.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.has_tls { "rediss" } else { "redis" })?;
        f.write_str(match self.topology {
            Topology::Standalone => "://",
            Topology::Sentinel(_) => "+sentinel://",
            Topology::Cluster => "+cluster://",
        })?;
        for (index, Node { host, port }) in self.nodes.iter().enumerate() {
            let comma = if index > 0 { "," } else { "" };
            if host.contains(':') {
                write!(f, "{comma}[{host}]:{port}")?;
            } else {
                write!(f, "{comma}{host}:{port}")?;
            }
        }
        if let Topology::Sentinel(master) = &self.topology {
            write!(f, "/{master}")?;
        }
        if self.database > 0 {
            write!(f, "/{}", self.database)?;
        }
        Ok(())
    }
}
