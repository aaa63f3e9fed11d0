//! The address that a replica gives the others.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use tokio::net::lookup_host;

/// Any would do: only the route matters.
const CQL_PORT: u16 = 9042;

/// The listener's own address, unless that is unspecified. Then it is the local address on the route
/// to the first database node that has one, since every replica is on that network.
pub async fn listed_ip(listener: IpAddr, nodes: &[String]) -> Option<IpAddr> {
    let listener = listener.to_canonical();
    if !listener.is_unspecified() {
        return Some(listener);
    }
    for node in nodes {
        // `[::]` takes IPv4 too, but `0.0.0.0` takes no IPv6.
        let mut usable = resolve(node).await.filter(|node| node.is_ipv4() || listener.is_ipv6());
        if let Some(ip) = usable.find_map(source_towards) {
            return Some(ip);
        }
    }
    None
}

async fn resolve(node: &str) -> impl Iterator<Item = SocketAddr> {
    let addresses = match lookup_host(node).await {
        Ok(addresses) => Vec::from_iter(addresses),
        Err(_) => {
            let host = node.trim_matches(['[', ']']);
            lookup_host((host, CQL_PORT)).await.into_iter().flatten().collect()
        }
    };
    addresses.into_iter()
}

/// Connecting a UDP socket picks a route, and sends nothing.
fn source_towards(node: SocketAddr) -> Option<IpAddr> {
    let any: IpAddr =
        if node.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0)).ok()?;
    socket.connect(node).ok()?;
    Some(socket.local_addr().ok()?.ip())
}
