//! Finds the replicas behind one name, such as a headless Service's.

use std::{
    io,
    net::SocketAddr,
    sync::atomic::{AtomicUsize, Ordering},
    task::{Context, Poll},
};

use futures_util::future::BoxFuture;
use hyper_util::client::legacy::connect::dns::Name;

/// Starts each new connection at the next of a name's addresses.
#[derive(Clone)]
pub struct InTurn;

pub async fn addresses(host: &str) -> io::Result<Vec<SocketAddr>> {
    let mut addresses = Vec::from_iter(tokio::net::lookup_host((host, 0)).await?);
    addresses.sort_unstable();
    Ok(addresses)
}

impl tower::Service<Name> for InTurn {
    type Response = std::vec::IntoIter<SocketAddr>;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Self::Response>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, name: Name) -> Self::Future {
        static TURN: AtomicUsize = AtomicUsize::new(0);
        Box::pin(async move {
            let mut addresses = addresses(name.as_str()).await?;
            let first = TURN.fetch_add(1, Ordering::Relaxed) % addresses.len().max(1);
            addresses.rotate_left(first);
            Ok(addresses.into_iter())
        })
    }
}
