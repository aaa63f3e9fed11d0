//! Accepts connections, under a bound, until it is told to drain.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::Context;
use axum::Router;
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    server::{conn::auto::Builder, graceful::GracefulShutdown},
    service::TowerToHyperService,
};
use tokio::{net::TcpListener, sync::Semaphore};
use tokio_util::sync::CancellationToken;

use super::stall::Impatient;

const MAX_STREAMS: u32 = 256;
const MAX_HEADER_BYTES: usize = 128 << 10;
const PING_INTERVAL: Duration = Duration::from_secs(30);

#[derive(Clone, Copy)]
pub struct ConnectionLimits {
    pub max_connections: usize,
    pub client_timeout: Duration,
    pub idle_timeout: Duration,
}

pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
}

impl Listener {
    pub async fn bind(address: SocketAddr, flag: &str) -> anyhow::Result<Self> {
        let socket = TcpListener::bind(address).await;
        let socket = socket.with_context(|| format!("can't listen on {address} ({flag})"))?;
        Ok(Self { address: socket.local_addr()?, socket })
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// Serves HTTP/1 and HTTP/2. After `drain` it returns once every request in flight is answered.
    pub async fn serve(self, router: Router, limits: ConnectionLimits, drain: CancellationToken) {
        let mut http = Builder::new(TokioExecutor::new());
        http.http1()
            .timer(TokioTimer::new())
            .header_read_timeout(limits.idle_timeout)
            .max_buf_size(MAX_HEADER_BYTES);
        http.http2()
            .timer(TokioTimer::new())
            .max_concurrent_streams(MAX_STREAMS)
            .keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(limits.client_timeout);
        let room = Arc::new(Semaphore::new(limits.max_connections));
        let connections = GracefulShutdown::new();
        let accept = async || (room.clone().acquire_owned().await, self.socket.accept().await);
        while let Some((place, accepted)) = drain.run_until_cancelled(accept()).await {
            let socket = match accepted {
                Ok((socket, _)) => socket,
                Err(error) => {
                    tracing::warn!(%error, address = %self.address, "can't accept a connection");
                    tokio::time::sleep(Duration::from_millis(500)).await;
                    continue;
                }
            };
            socket.set_nodelay(true).ok();
            let io =
                TokioIo::new(Impatient::new(socket, limits.client_timeout, limits.idle_timeout));
            let connection = http.serve_connection(io, TowerToHyperService::new(router.clone()));
            let connection = connections.watch(connection.into_owned());
            tokio::spawn(async move {
                if let Err(error) = connection.await {
                    tracing::debug!(%error, "a connection failed");
                }
                drop(place);
            });
        }
        drop(self.socket);
        connections.shutdown().await;
    }
}
