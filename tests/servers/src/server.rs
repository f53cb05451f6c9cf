//! One `redis-server`.

use std::io;
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU16, Ordering};

use redis::{Connection, FromRedisValue, RedisResult};
use tempfile::TempDir;

use crate::{PATIENCE, until};

/// A running server.
#[derive(Debug)]
pub struct Redis {
    /// The port for plain connections.
    pub port: u16,
    process: Child,
    arguments: Vec<String>,
    folder: TempDir,
}

/// From below the range of outgoing connections, so that it is still free at a restart.
pub(crate) fn free_port() -> u16 {
    static NEXT: LazyLock<AtomicU16> = LazyLock::new(|| fastrand::u16(10_000..30_000).into());
    let mut ports = (0..1_000).map(|_| NEXT.fetch_add(1, Ordering::Relaxed));
    (ports.find(|port| TcpListener::bind((Ipv4Addr::LOCALHOST, *port)).is_ok())).unwrap()
}

/// Sends the signal called `name` to a process that the test started.
pub fn signal(process: u32, name: &str) {
    let kill = format!("kill -s {name} {process}");
    let status = Command::new("sh").args(["-c", &kill]).status();
    assert!(status.unwrap().success());
}

impl Redis {
    /// One that keeps nothing on disk unless it is told to `SAVE`.
    pub async fn start() -> Self {
        Self::with("").await
    }

    /// One with these lines in its config.
    pub async fn with(config: &str) -> Self {
        Self::run(&format!("save ''\n{config}"), &[]).await
    }

    pub(crate) async fn run(config: &str, arguments: &[&str]) -> Self {
        let (folder, port) = (TempDir::new().unwrap(), free_port());
        let config = format!("bind 127.0.0.1\nport {port}\n{config}\n");
        std::fs::write(folder.path().join("redis.conf"), config).unwrap();
        let arguments: Vec<_> = arguments.iter().map(ToString::to_string).collect();
        let mut redis = Self {
            process: spawn(&folder, &arguments),
            port,
            arguments,
            folder,
        };
        redis.until_listening().await;
        redis
    }

    /// Its `url` for `[store]`.
    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// A connection of the test's own.
    pub fn connect(&self) -> RedisResult<Connection> {
        let connection = redis::Client::open(self.url())?.get_connection_with_timeout(PATIENCE)?;
        connection.set_read_timeout(Some(PATIENCE))?;
        Ok(connection)
    }

    /// Runs `command`, whose words are parted by spaces.
    pub fn ask<T: FromRedisValue>(&self, command: &str) -> T {
        let mut words = command.split(' ');
        let mut command = redis::cmd(words.next().unwrap());
        command.arg(words.collect::<Vec<_>>());
        command.query(&mut self.connect().unwrap()).unwrap()
    }

    /// How many scripts it has run.
    pub fn script_calls(&self) -> u64 {
        let stats: String = self.ask("INFO commandstats");
        let of_scripts = stats.lines().filter(|it| it.starts_with("cmdstat_eval"));
        (of_scripts.map(|line| {
            line.split(['=', ','])
                .nth(1)
                .unwrap()
                .parse::<u64>()
                .unwrap()
        }))
        .sum()
    }

    /// It goes on accepting connections, and answers nothing.
    pub fn freeze(&self) {
        signal(self.process.id(), "STOP");
    }

    /// Undoes [`freeze`](Self::freeze).
    pub fn thaw(&self) {
        signal(self.process.id(), "CONT");
    }

    /// Ends it as `kill -9` does.
    pub fn kill(&mut self) {
        // It may have ended already.
        let _ = self.process.kill();
        let _ = self.process.wait();
    }

    /// Ends it, if it runs, and starts it again on the same port.
    pub async fn restart(&mut self) {
        self.kill();
        self.process = spawn(&self.folder, &self.arguments);
        self.until_listening().await;
    }

    async fn until_listening(&mut self) {
        until("Redis listens", async || {
            let ended = self.process.try_wait().unwrap();
            let log = || std::fs::read_to_string(self.folder.path().join("log")).unwrap();
            assert!(ended.is_none(), "Redis ended: {}", log());
            TcpStream::connect((Ipv4Addr::LOCALHOST, self.port)).is_ok()
        })
        .await;
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.kill();
    }
}

fn spawn(folder: &TempDir, arguments: &[String]) -> Child {
    let log =
        || -> io::Result<Stdio> { Ok(std::fs::File::create(folder.path().join("log"))?.into()) };
    let mut command = Command::new("redis-server");
    (command
        .arg("redis.conf")
        .args(arguments)
        .current_dir(folder))
    .stdout(log().unwrap())
    .stderr(log().unwrap())
    .spawn()
    .expect("the tests need `redis-server`, which tests/run installs")
}
