//! Finds the server that has our keys, and connects to it.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use redis::aio::AsyncPushSender;
use redis::cluster::ClusterClient;
use redis::io::tcp::TcpSettings;
use redis::sentinel::{SentinelClientBuilder, SentinelServerType};
use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, ConnectionAddr, IntoConnectionInfo,
    ProtocolVersion, RedisConnectionInfo, RedisResult, TlsCertificates, TlsMode,
};

use super::connection::Connection;
use crate::{Node, OpenError, RedisAddress, RedisSettings, Topology};

/// For one node of several, so that one that is frozen leaves time to ask the others.
const NODE_TIMEOUT: Duration = Duration::from_secs(1);
/// Enough to follow a slot that has moved. What takes longer is an outage, and tried anew.
const CLUSTER_RETRIES: u32 = 2;

pub(super) type Listener = Arc<dyn AsyncPushSender>;

pub(super) struct Connector {
    pub(super) address: RedisAddress,
    password: Option<String>,
    sentinel_password: Option<String>,
    certificates: Option<TlsCertificates>,
}

impl Connector {
    /// Reads the passwords and the certificates. It blocks.
    pub(super) fn new(settings: &RedisSettings) -> Result<Self, OpenError> {
        let address = settings.address.clone();
        let in_url = address.password.as_ref().map(|it| it.0.clone());
        let client_tls = settings.client_files.as_ref().map(|(certificate, key)| {
            Ok::<_, OpenError>(ClientTlsConfig {
                client_cert: read(certificate)?,
                client_key: read(key)?,
            })
        });
        let certificates = TlsCertificates {
            client_tls: client_tls.transpose()?,
            root_cert: settings.ca_file.as_deref().map(read).transpose()?,
        };
        if address.has_tls {
            // The client panics if the build has two providers and nobody has chosen. If somebody
            // has, this changes nothing.
            let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        }
        Ok(Self {
            password: variable(settings.password_env.as_deref())?.or(in_url),
            sentinel_password: variable(settings.sentinel_password_env.as_deref())?,
            certificates: address.has_tls.then_some(certificates),
            address,
        })
    }

    /// The caller sets the time limits. `listener` hears announcements, and when the server hangs up.
    pub(super) async fn connect(&self, listener: Option<Listener>) -> RedisResult<Connection> {
        let client = match &self.address.topology {
            Topology::Standalone => self.standalone()?,
            Topology::Sentinel(master) => self.master(master).await?,
            Topology::Cluster => return self.cluster(listener).await,
        };
        let mut config = AsyncConnectionConfig::new()
            .set_connection_timeout(None)
            .set_response_timeout(None);
        if let Some(listener) = listener {
            config = config.set_push_sender(listener);
        }
        let connection = client.get_multiplexed_async_connection_with_config(&config);
        Ok(Connection::Single(connection.await?))
    }

    fn standalone(&self) -> RedisResult<Client> {
        let mut login = RedisConnectionInfo::default()
            .set_protocol(ProtocolVersion::RESP3)
            .set_db(self.address.database.into());
        if let Some(username) = &self.address.username {
            login = login.set_username(username);
        }
        if let Some(password) = &self.password {
            login = login.set_password(password);
        }
        let server = self.node(&self.address.nodes[0]).into_connection_info()?;
        let server = server.set_redis_settings(login).set_tcp_settings(tcp());
        match self.certificates.clone() {
            Some(certificates) => Client::build_with_tls(server, certificates),
            None => Client::open(server),
        }
    }

    async fn master(&self, name: &str) -> RedisResult<Client> {
        let mut builder =
            SentinelClientBuilder::new(self.nodes(), name, SentinelServerType::Master)?
                .set_client_to_redis_protocol(ProtocolVersion::RESP3)
                .set_client_to_redis_tcp_settings(tcp())
                .set_client_to_redis_db(self.address.database.into());
        if let Some(username) = &self.address.username {
            builder = builder.set_client_to_redis_username(username);
        }
        if let Some(password) = &self.password {
            builder = builder.set_client_to_redis_password(password);
        }
        if let Some(password) = &self.sentinel_password {
            builder = builder.set_client_to_sentinel_password(password);
        }
        if let Some(certificates) = &self.certificates {
            builder = builder
                .set_client_to_redis_tls_mode(TlsMode::Secure)
                .set_client_to_redis_certificates(certificates.clone())
                .set_client_to_sentinel_certificates(certificates.clone());
        }
        builder.build()?.async_get_client().await
    }

    async fn cluster(&self, listener: Option<Listener>) -> RedisResult<Connection> {
        let mut builder = ClusterClient::builder(self.nodes())
            .use_protocol(ProtocolVersion::RESP3)
            .tcp_settings(tcp())
            .connection_timeout(NODE_TIMEOUT)
            .retries(CLUSTER_RETRIES)
            .min_retry_wait(1)
            .max_retry_wait(20);
        if let Some(username) = &self.address.username {
            builder = builder.username(username);
        }
        if let Some(password) = &self.password {
            builder = builder.password(password);
        }
        if let Some(certificates) = &self.certificates {
            builder = builder.certs(certificates.clone());
        }
        if let Some(listener) = listener {
            builder = builder.push_sender(listener);
        }
        let connection = builder.build()?.get_async_connection().await?;
        Ok(Connection::Cluster(connection))
    }

    fn nodes(&self) -> impl Iterator<Item = ConnectionAddr> {
        self.address.nodes.iter().map(|node| self.node(node))
    }

    fn node(&self, node: &Node) -> ConnectionAddr {
        let (host, port) = (node.host.clone(), node.port);
        if !self.address.has_tls {
            return ConnectionAddr::Tcp(host, port);
        }
        ConnectionAddr::TcpTls {
            host,
            port,
            insecure: false,
            tls_params: None,
        }
    }
}

fn tcp() -> TcpSettings {
    TcpSettings::default().set_nodelay(true)
}

fn read(path: &Path) -> Result<Vec<u8>, OpenError> {
    let not_pem = || std::io::Error::other("it is not in the PEM format");
    let bytes = std::fs::read(path).and_then(|bytes| {
        let is_pem = bytes.windows(10).any(|it| it == b"-----BEGIN");
        is_pem.then_some(bytes).ok_or_else(not_pem)
    });
    bytes.map_err(|cause| OpenError::Certificate {
        path: path.to_owned(),
        cause,
    })
}

fn variable(name: Option<&str>) -> Result<Option<String>, OpenError> {
    let read = |name: &str| {
        // One that was made from a file often ends in a line break.
        let value = std::env::var(name).map(|it| it.trim_end_matches(['\r', '\n']).to_owned());
        (value.ok().filter(|it| !it.is_empty())).ok_or_else(|| OpenError::NoPassword(name.into()))
    };
    name.map(read).transpose()
}
