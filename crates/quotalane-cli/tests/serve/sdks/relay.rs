//! Counts requests on their way to the gateway, which shows the retries that an SDK hides.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use tokio::io::{AsyncReadExt, AsyncWriteExt, copy};
use tokio::net::{TcpListener, TcpStream};

pub(super) struct Relay {
    pub(super) url: String,
    sent: Arc<Mutex<Vec<u8>>>,
}

impl Relay {
    pub(super) async fn to(gateway: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let sent = Arc::default();
        let record = Arc::clone(&sent);
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(pass(client, gateway, Arc::clone(&record)));
            }
        });
        Self { url, sent }
    }

    pub(super) fn requests(&self) -> usize {
        let sent = self.sent.lock().unwrap();
        String::from_utf8_lossy(&sent)
            .matches(" HTTP/1.1\r\n")
            .count()
    }
}

/// Either side's leaving closes the other.
async fn pass(
    mut client: TcpStream,
    gateway: SocketAddr,
    record: Arc<Mutex<Vec<u8>>>,
) -> io::Result<()> {
    let mut gateway = TcpStream::connect(gateway).await?;
    let (mut from_client, mut to_client) = client.split();
    let (mut from_gateway, mut to_gateway) = gateway.split();
    let requests = async {
        let mut bytes = Vec::new();
        while from_client.read_buf(&mut bytes).await? > 0 {
            record.lock().unwrap().extend(&bytes);
            to_gateway.write_all(&bytes).await?;
            bytes.clear();
        }
        Ok(())
    };
    tokio::select! {
        ended = requests => ended,
        ended = copy(&mut from_gateway, &mut to_client) => ended.map(drop),
    }
}
