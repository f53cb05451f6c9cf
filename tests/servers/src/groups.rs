//! Servers that work together.

use crate::server::free_port;
use crate::{Redis, until};

const SLOTS: u32 = 16_384;

/// A master, its replica, and three sentinels.
#[derive(Debug)]
pub struct Sentinels {
    /// The master at first.
    pub master: Redis,
    /// The one that takes over.
    pub replica: Redis,
    watchers: Vec<Redis>,
}

/// Three masters.
#[derive(Debug)]
pub struct Cluster {
    /// Each has a third of the slots.
    pub nodes: Vec<Redis>,
}

fn hosts(servers: &[Redis]) -> String {
    let hosts = servers.iter().map(|it| format!("127.0.0.1:{}", it.port));
    hosts.collect::<Vec<_>>().join(",")
}

impl Sentinels {
    /// They replace a master that has been silent for half a second.
    pub async fn start() -> Self {
        let master = Redis::with("repl-diskless-sync-delay 0").await;
        let replica = Redis::with(&format!("replicaof 127.0.0.1 {}", master.port)).await;
        let is_linked =
            async || (master.ask::<String>("INFO replication")).contains("state=online");
        until("the replica follows", is_linked).await;

        let config = format!(
            "sentinel monitor main 127.0.0.1 {} 2\nsentinel down-after-milliseconds main 500\n\
             sentinel failover-timeout main 2000",
            master.port
        );
        let mut sentinels = Vec::new();
        for _ in 0..3 {
            sentinels.push(Redis::run(&config, &["--sentinel"]).await);
        }
        let knows_all = |it: &Redis| it.ask::<String>("INFO").contains("slaves=1,sentinels=3");
        until("the sentinels have met", async || {
            sentinels.iter().all(knows_all)
        })
        .await;
        Self {
            master,
            replica,
            watchers: sentinels,
        }
    }

    /// Their `url` for `[store]`.
    pub fn url(&self) -> String {
        format!("redis+sentinel://{}/main", hosts(&self.watchers))
    }
}

impl Cluster {
    /// It is ready for keys when this returns.
    pub async fn start() -> Self {
        let (mut nodes, mut buses) = (Vec::<Redis>::new(), Vec::new());
        for index in 0..3 {
            let bus = free_port();
            let node = Redis::with(&format!("cluster-enabled yes\ncluster-port {bus}")).await;
            let (first, last) = (SLOTS * index / 3, SLOTS * (index + 1) / 3 - 1);
            node.ask::<()>(&format!("CLUSTER ADDSLOTSRANGE {first} {last}"));
            for (other, bus) in std::iter::zip(&nodes, &buses) {
                node.ask::<()>(&format!("CLUSTER MEET 127.0.0.1 {} {bus}", other.port));
            }
            nodes.push(node);
            buses.push(bus);
        }
        let is_ready = |it: &Redis| {
            it.ask::<String>("CLUSTER INFO")
                .contains("cluster_state:ok")
        };
        until("the cluster has formed", async || {
            nodes.iter().all(is_ready)
        })
        .await;
        Self { nodes }
    }

    /// Its `url` for `[store]`.
    pub fn url(&self) -> String {
        format!("redis+cluster://{}", hosts(&self.nodes))
    }
}
