//! The spelling of an entry of `--scylla-nodes`.

use std::net::{IpAddr, SocketAddr};

/// Fails, with what to write instead, if the driver could never reach this.
pub fn check(node: &str) -> Result<(), String> {
    if is_usable(node) {
        return Ok(());
    }
    // Without what may be a password.
    let bare = node.rsplit_once('@').or(node.split_once("://")).map_or(node, |(_, rest)| rest);
    let bare =
        bare.split(['/', '?']).next().unwrap_or_default().trim_matches(['"', '\'', '[', ']']);
    let advice = if node.contains('@') {
        "takes no credentials: write HOST:PORT, and set --scylla-username and --scylla-password"
            .into()
    } else if is_usable(bare) {
        format!("takes HOST:PORT and nothing else: write {bare}")
    } else {
        format!(
            "can't use {bare:?}: write HOST:PORT with a port from 1 to 65535, and commas between \
             nodes, as in db1:9042,[fd00::2]:9042"
        )
    };
    Err(format!("--scylla-nodes {advice}"))
}

fn is_usable(node: &str) -> bool {
    if let Ok(address) = node.parse::<SocketAddr>() {
        return address.port() != 0;
    }
    let is_name = |host: &str| {
        let is_allowed = |c: char| c.is_alphanumeric() || "-._".contains(c);
        !host.is_empty() && host.chars().all(is_allowed)
    };
    let is_host = |host: &str| {
        is_name(host) || host.split('%').next().is_some_and(|ip| ip.parse::<IpAddr>().is_ok())
    };
    is_host(node)
        || node.rsplit_once(':').is_some_and(|(host, port)| {
            is_host(host) && port.parse::<u16>().is_ok_and(|port| port != 0)
        })
}
