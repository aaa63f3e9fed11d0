//! Opens a connection to a server: directly, on a Unix socket, or through a proxy.

use std::{
    io::{self, IoSlice},
    path::PathBuf,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use axum::{
    BoxError,
    http::{Uri, uri::Scheme},
};
use futures_util::future::BoxFuture;
use hyper::rt::{Read, ReadBufCursor, Write};
use hyper_util::{
    client::legacy::connect::{Connected, Connection, HttpConnector, proxy::Tunnel},
    rt::TokioIo,
};
use tokio::net::{TcpStream, UnixStream};
use tower::{Service, ServiceExt};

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

impl Dialer {
    async fn dial(self, server: Uri) -> Result<Link, BoxError> {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        tcp.set_keepalive(Some(Duration::from_secs(30)));
        let (stream, is_proxied) = match self {
            Self::Direct => (tcp.oneshot(server).await?, false),
            Self::Socket(path) => {
                let stream = TokioIo::new(UnixStream::connect(path).await?);
                return Ok(Link { stream: Box::new(stream), is_proxied: false });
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
        Ok(Link { stream: Box::new(stream), is_proxied })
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

impl Service<Uri> for Dialer {
    type Response = Link;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Link, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, server: Uri) -> Self::Future {
        Box::pin(self.clone().dial(server))
    }
}

trait Stream: Read + Write + Send + Unpin {}

impl<S: Read + Write + Send + Unpin> Stream for S {}

pub struct Link {
    stream: Box<dyn Stream>,
    /// Requests go in absolute form.
    is_proxied: bool,
}

impl Connection for Link {
    fn connected(&self) -> Connected {
        Connected::new().proxy(self.is_proxied)
    }
}

impl Read for Link {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: ReadBufCursor<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.stream).poll_read(cx, buf)
    }
}

impl Write for Link {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut *self.stream).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut *self.stream).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.stream).poll_shutdown(cx)
    }
}
