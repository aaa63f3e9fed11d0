//! The answering side. It reads no request from a client whose certificate is not listed.

use std::{convert::Infallible, sync::Arc, time::Duration};

use anyhow::{Context, ensure};
use async_trait::async_trait;
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::{
    Request, Response, StatusCode,
    body::{Body, Incoming},
    server::conn::http2::Builder,
    service::service_fn,
};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use keywell_files::verifier::fingerprint;
use keywell_store::sharded::{MAX_MESSAGE_BYTES, ShardedStore};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};
use tokio_rustls::{TlsAcceptor, server::TlsStream};

use crate::{
    CONNECTION_WINDOW_BYTES, FRAME_BYTES, MAX_CALLS, STREAM_WINDOW_BYTES, identity::Identity,
};

/// Apart from the connections, so that strangers can't take the places of replicas.
const MAX_HANDSHAKES: usize = 256;
const MAX_CONNECTIONS: usize = 1024;
/// A replica has given up by then.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(2);
/// Frees the place of a replica that vanished.
const PING_INTERVAL: Duration = Duration::from_secs(10);
/// Of all requests in hand. Each counts as at least `MIN_CALL_BYTES`, which bounds their number too.
const MAX_BUFFERED_BYTES: usize = 2 * MAX_MESSAGE_BYTES;
const MIN_CALL_BYTES: u32 = 16 << 10;

#[async_trait]
pub trait Replica: Send + Sync + 'static {
    /// Whether the holder of this certificate may call.
    async fn knows_peer(&self, fingerprint: &str) -> bool;

    /// Runs to its end, even if the caller goes away.
    async fn answer(&self, request: Bytes) -> Bytes;
}

#[async_trait]
impl Replica for ShardedStore {
    async fn knows_peer(&self, fingerprint: &str) -> bool {
        ShardedStore::knows_peer(self, fingerprint).await
    }

    async fn answer(&self, request: Bytes) -> Bytes {
        ShardedStore::answer(self, request).await
    }
}

pub struct PeerListener {
    socket: TcpListener,
    tls: TlsAcceptor,
}

impl PeerListener {
    pub(crate) fn new(socket: TcpListener, identity: &Identity) -> Result<Self, rustls::Error> {
        Ok(Self { socket, tls: Arc::new(identity.server_config()?).into() })
    }

    /// Serves for as long as the process lives: the others need an owner until its store is closed.
    pub async fn serve(self, replica: impl Replica) {
        let server = Arc::new(Server {
            replica,
            tls: self.tls,
            connections: Semaphore::new(MAX_CONNECTIONS),
            buffers: Arc::new(Semaphore::new(MAX_BUFFERED_BYTES)),
        });
        let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
        while let Ok(place) = handshakes.clone().acquire_owned().await {
            let (socket, from) = keywell_transport::accept(&self.socket).await;
            let connection = server.clone().converse(socket, place);
            tokio::spawn(async move {
                if let Err(error) = connection.await {
                    tracing::debug!(%error, %from, "a connection to the peer port failed");
                }
            });
        }
    }
}

struct Server<R> {
    replica: R,
    tls: TlsAcceptor,
    connections: Semaphore,
    buffers: Arc<Semaphore>,
}

impl<R: Replica> Server<R> {
    async fn converse(
        self: Arc<Self>,
        socket: TcpStream,
        handshake: OwnedSemaphorePermit,
    ) -> anyhow::Result<()> {
        let stream = timeout(HANDSHAKE_TIMEOUT, self.admit(socket)).await??;
        drop(handshake);
        let _place = self.connections.try_acquire().context("too many replicas are connected")?;
        let server = self.clone();
        let service = service_fn(move |request| server.clone().respond(request));
        Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .max_concurrent_streams(MAX_CALLS)
            // A caller that gives up on all its calls at once is no attacker.
            .max_pending_accept_reset_streams(MAX_CALLS as usize)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .max_frame_size(FRAME_BYTES)
            .keep_alive_interval(PING_INTERVAL)
            .auto_date_header(false)
            .serve_connection(TokioIo::new(stream), service)
            .await?;
        Ok(())
    }

    async fn admit(&self, socket: TcpStream) -> anyhow::Result<TlsStream<TcpStream>> {
        let stream = self.tls.accept(socket).await?;
        let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
        let fingerprint = fingerprint(certificate.context("it has no certificate")?);
        ensure!(self.replica.knows_peer(&fingerprint).await, "its certificate is not listed");
        Ok(stream)
    }

    async fn respond(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> Result<Response<Full<Bytes>>, Infallible> {
        let mut response = Response::default();
        match self.answer(request.into_body()).await {
            Ok(answer) => *response.body_mut() = Full::new(answer),
            Err(status) => *response.status_mut() = status,
        }
        Ok(response)
    }

    async fn answer(self: Arc<Self>, body: Incoming) -> Result<Bytes, StatusCode> {
        // HTTP/2 holds a body to the length that it declares.
        let length = body.size_hint().exact().ok_or(StatusCode::LENGTH_REQUIRED)?;
        if length > MAX_MESSAGE_BYTES as u64 {
            return Err(StatusCode::PAYLOAD_TOO_LARGE);
        }
        // No waiting: an unread body would hold the window that the admitted ones need.
        let room = self.buffers.clone().try_acquire_many_owned(MIN_CALL_BYTES.max(length as u32));
        let room = room.map_err(|_| StatusCode::SERVICE_UNAVAILABLE)?;
        let request = body.collect().await.map_err(|_| StatusCode::BAD_REQUEST)?.to_bytes();
        let answer = tokio::spawn(async move {
            let _room = room;
            self.replica.answer(request).await
        });
        answer.await.map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
    }
}
