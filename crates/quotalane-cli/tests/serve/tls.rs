//! Providers are reached over TLS, and get the key only if their certificate is trusted.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::path::Path;
use std::sync::Arc;

use quotalane_test_servers::Certificates;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ServerConfig, ServerConnection, StreamOwned};

use crate::rig::{CHAT, PATIENCE, PROVIDER_KEY, command, launch_with, outcome};

const BODY: &str = r#"{"model": "m", "messages": []}"#;
const REPLY: &[u8] = b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\n{}";

/// Answers one request, and gives what it read of it.
fn serve_once(listener: &TcpListener, certificates: &Path) -> String {
    let chain = vec![CertificateDer::from_pem_file(certificates.join("leaf.pem")).unwrap()];
    let key = PrivateKeyDer::from_pem_file(certificates.join("leaf.key")).unwrap();
    let config = ServerConfig::builder_with_provider(Arc::new(default_provider()));
    let config = config.with_safe_default_protocol_versions().unwrap();
    let config = config.with_no_client_auth().with_single_cert(chain, key);
    let connection = ServerConnection::new(config.unwrap().into()).unwrap();
    let (socket, _) = listener.accept().unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();

    let (mut stream, mut request) = (StreamOwned::new(connection, socket), Vec::new());
    let mut byte = [0];
    while !request.ends_with(BODY.as_bytes()) && stream.read_exact(&mut byte).is_ok() {
        request.extend(byte);
    }
    _ = stream.write_all(REPLY);
    String::from_utf8(request).unwrap()
}

#[tokio::test]
async fn a_provider_gets_the_call_only_if_its_certificate_is_trusted() {
    let (own, other) = (Certificates::make(), Certificates::make());
    for (trusted, expected) in [(&own, "200"), (&other, "502 PROVIDER_FAILED")] {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (address, folder) = (listener.local_addr().unwrap(), own.folder().to_owned());
        let provider = std::thread::spawn(move || serve_once(&listener, &folder));
        let file = trusted.folder().join("quotalane.toml");
        let config = format!(
            "providers.p = {{ api = 'openai', base_url = 'https://{address}', api_key_env = 'PROVIDER_KEY' }}
             models.m = {{ provider = 'p', rpm = 100, retry.max_attempts = 1 }}"
        );
        std::fs::write(&file, config).unwrap();
        let mut gateway = command(&file, "127.0.0.1:0");
        (gateway.env("SSL_CERT_FILE", trusted.folder().join("ca.pem"))).env_remove("SSL_CERT_DIR");
        let (_process, url, _log) = launch_with(gateway).await;

        let client = reqwest::Client::builder().no_proxy().timeout(PATIENCE);
        let call = client.build().unwrap().post(url + CHAT);
        let answer = outcome(call.body(BODY)).await;

        assert_eq!(answer.trim(), expected);
        let seen = provider.join().unwrap();
        assert_eq!(seen.contains(PROVIDER_KEY), expected == "200", "{seen}");
    }
}
