//! Opens a connection to a server: directly, on a Unix socket, or through a proxy.

use std::{
    ops::{Deref, DerefMut},
    path::PathBuf,
    pin::Pin,
    time::Duration,
};

use axum::{
    BoxError,
    http::{Uri, uri::Scheme},
};
use hyper::rt::{Read, Write};
use hyper_util::{
    client::legacy::connect::{Connected, Connection, HttpConnector, proxy::Tunnel},
    rt::TokioIo,
};
use tokio::net::{TcpStream, UnixStream};
use tower::{ServiceExt, service_fn, util::BoxCloneSyncService};

use crate::ProxyUrl;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// A proxy has a connection of its own to make.
const TUNNEL_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub enum Dialer {
    Direct,
    Socket(PathBuf),
    Proxy(ProxyUrl),
}

pub type Connector = BoxCloneSyncService<Uri, Link, BoxError>;

impl Dialer {
    pub fn into_connector(self) -> Connector {
        Connector::new(service_fn(move |server| self.clone().dial(server)))
    }
    async fn dial(self, server: Uri) -> Result<Link, BoxError> {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        tcp.set_keepalive(Some(Duration::from_secs(30)));
        let (stream, is_proxied) = match self {
            Self::Direct => (tcp.oneshot(server).await?, false),
            Self::Socket(path) => {
                return Ok(Box::new(TokioIo::new(UnixStream::connect(path).await?)));
            }
            Self::Proxy(proxy) if server.scheme() == Some(&Scheme::HTTP) => {
                (tcp.oneshot(proxy.uri).await?, true)
            }
            Self::Proxy(proxy) => {
                let mut tunnel = Tunnel::new(proxy.uri, tcp);
                if let Some(authorization) = proxy.authorization {
                    tunnel = tunnel.with_auth(authorization);
                }
                let opened = tokio::time::timeout(TUNNEL_TIMEOUT, tunnel.oneshot(server)).await;
                (opened.map_err(|_| "the proxy didn't answer CONNECT")??, false)
            }
        };
        limit_unsent_bytes(stream.inner());
        Ok(if is_proxied { Box::new(Pin::new(ToProxy(stream))) } else { Box::new(stream) })
    }
}

/// Makes a blocked write go on as soon as a slow reader has taken a little.
#[cfg_attr(not(target_os = "linux"), allow(unused_variables))]
pub fn limit_unsent_bytes(socket: &TcpStream) {
    #[cfg(target_os = "linux")]
    socket2::SockRef::from(socket)
        .set_tcp_notsent_lowat(keywell_transport::SlowReader::UNSENT_BYTES)
        .ok();
}

pub type Link = Box<dyn Stream>;

pub trait Stream: Read + Write + Connection + Send + Unpin {}

impl<S: Read + Write + Connection + Send + Unpin> Stream for S {}

impl Connection for Link {
    fn connected(&self) -> Connected {
        (**self).connected()
    }
}

/// Takes requests in absolute form. Once it is pinned, hyper reads and writes what it points to.
struct ToProxy(TokioIo<TcpStream>);

impl Connection for Pin<ToProxy> {
    fn connected(&self) -> Connected {
        Connected::new().proxy(true)
    }
}

impl Deref for ToProxy {
    type Target = TokioIo<TcpStream>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl DerefMut for ToProxy {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}
