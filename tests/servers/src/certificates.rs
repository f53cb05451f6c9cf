//! A server that speaks TLS, and certificates for it.

use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use crate::Redis;
use crate::server::free_port;

/// `ca.pem`, and `leaf.pem` with `leaf.key`, which serve a server at 127.0.0.1 and a client alike.
#[derive(Debug)]
pub struct Certificates(TempDir);

impl Certificates {
    /// Makes new ones with `openssl`.
    pub fn make() -> Self {
        let folder = TempDir::new().unwrap();
        let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
        for more in [
            "-subj /CN=authority -keyout ca.key -out ca.pem",
            "-subj /CN=leaf -keyout leaf.key -out leaf.pem -CA ca.pem -CAkey ca.key \
             -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1",
        ] {
            let mut command = Command::new("openssl");
            command.args(request.split(' ').chain(more.split(' ')));
            let made = command.current_dir(&folder).output();
            let made = made.expect("the tests need `openssl`, which tests/run installs");
            assert!(made.status.success(), "{made:?}");
        }
        Self(folder)
    }

    /// Where the files are.
    pub fn folder(&self) -> &Path {
        self.0.path()
    }

    /// A server that demands a client's certificate, and its port for TLS.
    pub async fn serve(&self, config: &str) -> (Redis, u16) {
        let (folder, port) = (self.folder().display(), free_port());
        let config = format!(
            "tls-port {port}\ntls-cert-file {folder}/leaf.pem\ntls-key-file {folder}/leaf.key\n\
             tls-ca-cert-file {folder}/ca.pem\n{config}"
        );
        (Redis::with(&config).await, port)
    }
}
