//! Takes the next connection.

use std::{net::SocketAddr, time::Duration};

use tokio::net::{TcpListener, TcpStream};

/// Waits out a failure, such as a lack of file descriptors, for as long as the listener serves.
pub async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok((socket, from)) => {
                socket.set_nodelay(true).ok();
                return (socket, from);
            }
            Err(error) => {
                let address = listener.local_addr().map(tracing::field::display).ok();
                tracing::warn!(%error, address, "can't accept a connection");
                tokio::time::sleep(Duration::from_millis(500)).await;
            }
        }
    }
}
