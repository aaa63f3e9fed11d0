//! Calls between replicas: HTTP/2 over TLS, with no set-up.
//!
//! Each process makes a certificate, and the store lists its fingerprint in the database. That list
//! is all that either side trusts.

mod address;
mod client;
mod identity;
mod server;

use std::net::SocketAddr;

use anyhow::Context;
use keywell_store::sharded::Peer;
use tokio::net::TcpListener;

use self::identity::Identity;
pub use self::{
    address::listed_ip,
    client::{PeerClient, is_awake},
    server::{PeerListener, Replica},
};

/// On one connection, and from one replica to all the others.
const MAX_CALLS: u32 = 1024;
/// So large that no usual call waits for flow control.
const STREAM_WINDOW_BYTES: u32 = 4 << 20;
const CONNECTION_WINDOW_BYTES: u32 = 16 << 20;
/// A usual message is one frame.
const FRAME_BYTES: u32 = 128 << 10;

/// Makes this process's certificate and listens on `address`. The others are to call `listed_ip`.
pub async fn bind(
    address: SocketAddr,
    listed_ip: std::net::IpAddr,
) -> anyhow::Result<(PeerListener, PeerClient)> {
    let socket = TcpListener::bind(address).await;
    let socket = socket.with_context(|| format!("can't listen on {address}"))?;
    let identity = Identity::generate().context("can't make a certificate")?;
    let own = Peer {
        address: SocketAddr::new(listed_ip, socket.local_addr()?.port()).to_string(),
        fingerprint: keywell_files::verifier::fingerprint(&identity.certificate),
    };
    Ok((PeerListener::new(socket, &identity)?, PeerClient::new(own, identity)))
}
