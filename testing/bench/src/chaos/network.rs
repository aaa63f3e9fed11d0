//! A switch, and a network namespace for each Cassandra node. Node N is at 10.99.0.N.

use std::{fs, process::Command};

use anyhow::{Result, ensure};
use keywell_testkit::Process;

use crate::rig::programs::{output, until};

const PREFIX: &str = "10.99.0";

pub struct Network {
    /// By node, from 1: an idle process that keeps its namespace.
    holders: Vec<Process>,
}

impl Network {
    pub async fn make() -> Result<Self> {
        // The supervisor's `unshare` made this the first process, in an empty network.
        ensure!(std::process::id() == 1, "the chaos run needs namespaces of its own");
        ip("link set lo up").await?;
        ip("link add switch type bridge").await?;
        ip(&format!("address add {PREFIX}.254/24 dev switch")).await?;
        ip("link set switch up").await?;
        let (mut network, ours) =
            (Self { holders: Vec::new() }, fs::read_link("/proc/self/ns/net")?);
        for node in 1..=3 {
            let holder =
                Process::spawn(Command::new("unshare").args(["--net", "sleep", "infinity"]));
            let id = holder.id();
            network.holders.push(holder);
            until("a namespace", async || Ok(fs::read_link(format!("/proc/{id}/ns/net"))? != ours))
                .await?;
            ip(&format!("link add node{node} type veth peer name eth0 netns {id}")).await?;
            ip(&format!("link set node{node} master switch up")).await?;
            network.ip_on(node, "link set lo up").await?;
            network.ip_on(node, &format!("address add {PREFIX}.{node}/24 dev eth0")).await?;
            network.ip_on(node, "link set eth0 up").await?;
        }
        Ok(network)
    }

    /// What puts the nodes of `scripts/lib/cassandra.sh` on it.
    pub fn cassandra_settings(&self) -> String {
        let ids = (1..).zip(&self.holders).map(|(node, it)| format!("[{node}]={}", it.id()));
        let ids = Vec::from_iter(ids).join(" ");
        format!("CASSANDRA_PORT=9042 CASSANDRA_NETWORK={PREFIX} cassandra_namespaces=({ids})")
    }

    /// Parts a node from the other two, or joins it again. Every replica still reaches all three.
    pub async fn set_split(&self, node: u32, is_split: bool) -> Result<()> {
        let verb = if is_split { "add" } else { "del" };
        for other in (1..=3).filter(|other| *other != node) {
            self.ip_on(node, &format!("route {verb} blackhole {PREFIX}.{other}")).await?;
            self.ip_on(other, &format!("route {verb} blackhole {PREFIX}.{node}")).await?;
        }
        Ok(())
    }

    async fn ip_on(&self, node: u32, arguments: &str) -> Result<()> {
        let (mut command, id) = (Command::new("nsenter"), self.holders[node as usize - 1].id());
        command.args(["--net", "--target", &id.to_string(), "ip"]).args(arguments.split(' '));
        output(&mut command).await.map(drop)
    }
}

async fn ip(arguments: &str) -> Result<()> {
    output(Command::new("ip").args(arguments.split(' '))).await.map(drop)
}
