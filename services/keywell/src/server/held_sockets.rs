//! Has systemd hold the listening sockets, so that connections wait through a restart.
//! Without `FileDescriptorStoreMax` in the unit, or without systemd, this does nothing.

use std::{
    io,
    net::{Shutdown, SocketAddr},
    os::fd::AsFd,
};

use listenfd::ListenFd;
use sd_notify::NotifyState;
use socket2::SockRef;
use tokio::net::TcpListener;

/// Those of the last run that are still wanted.
pub struct HeldSockets(Vec<std::net::TcpListener>);

impl HeldSockets {
    pub fn take(wanted: &[SocketAddr]) -> io::Result<Self> {
        let (mut passed, mut held) = (ListenFd::from_env(), Vec::new());
        for index in 0..passed.len() {
            let Some(socket) = passed.take_tcp_listener(index)? else { continue };
            if wanted.contains(&socket.local_addr()?) {
                held.push(socket);
            } else {
                // That frees its port at once, and makes systemd let go of it.
                SockRef::from(&socket).shutdown(Shutdown::Both).ok();
            }
        }
        Ok(Self(held))
    }

    pub async fn listen(&mut self, address: SocketAddr) -> io::Result<TcpListener> {
        if let Some(index) = self.0.iter().position(|it| it.local_addr().ok() == Some(address)) {
            let socket = self.0.swap_remove(index);
            socket.set_nonblocking(true)?;
            return TcpListener::from_std(socket);
        }
        let socket = TcpListener::bind(address).await?;
        if let Err(error) = sd_notify::notify_with_fds(&[NotifyState::FdStore], &[socket.as_fd()]) {
            tracing::warn!(%error, "systemd didn't take the socket, so a restart will refuse connections");
        }
        Ok(socket)
    }
}
