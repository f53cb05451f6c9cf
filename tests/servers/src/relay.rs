//! Stands between a client and Redis, to lose a reply.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::io::{self, AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use crate::Redis;

/// Passes all bytes on, but for a reply that it is told to lose.
#[derive(Debug)]
pub struct Relay {
    port: u16,
    loses_next: Arc<AtomicBool>,
    _listener: JoinSet<()>,
}

impl Relay {
    /// One that leads to `redis`.
    pub async fn to(redis: &Redis) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        let (port, server) = (listener.local_addr().unwrap().port(), redis.port);
        let (loses_next, mut task) = (Arc::<AtomicBool>::default(), JoinSet::new());
        let flag = Arc::clone(&loses_next);
        task.spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(carry(client, server, Arc::clone(&flag)));
            }
        });
        Self {
            port,
            loses_next,
            _listener: task,
        }
    }

    /// Its `url` for `[store]`.
    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// Hangs up in place of passing on the next reply. Redis has done what it was asked by then.
    pub fn lose_next_reply(&self) {
        self.loses_next.store(true, Ordering::SeqCst);
    }

    /// Whether that reply is still to come.
    pub fn is_about_to_lose(&self) -> bool {
        self.loses_next.load(Ordering::SeqCst)
    }
}

async fn carry(mut client: TcpStream, server: u16, loses_next: Arc<AtomicBool>) -> io::Result<()> {
    let mut server = TcpStream::connect((Ipv4Addr::LOCALHOST, server)).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let ((mut from_client, mut to_client), (mut from_server, mut to_server)) =
        (client.split(), server.split());
    let replies = async {
        let mut buffer = vec![0; 1 << 16];
        loop {
            let length = from_server.read(&mut buffer).await?;
            if length == 0 || loses_next.swap(false, Ordering::SeqCst) {
                return Ok(());
            }
            to_client.write_all(&buffer[..length]).await?;
        }
    };
    tokio::select! {
        ended = replies => ended,
        ended = io::copy(&mut from_client, &mut to_server) => ended.map(drop),
    }
}
