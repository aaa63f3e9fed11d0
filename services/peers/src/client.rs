//! The caller's side: one connection for each peer, made when it is first needed.

use std::{collections::HashMap, net::SocketAddr, sync::Arc, time::Duration};

use anyhow::{Context, anyhow, ensure};
use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use http_body_util::{BodyExt, Full, Limited};
use hyper::{
    Method, Request, StatusCode, Uri,
    client::conn::http2::{Builder, SendRequest},
};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use keywell_store::{
    StoreError,
    sharded::{MAX_MESSAGE_BYTES, Network, Peer},
};
use parking_lot::Mutex;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    sync::Semaphore,
    time::timeout,
};
use tokio_rustls::TlsConnector;

use crate::{
    CONNECTION_WINDOW_BYTES, FRAME_BYTES, MAX_CALLS, STREAM_WINDOW_BYTES, identity::Identity,
};

/// With the handshake, since the kernel of a paused peer still accepts connections.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// A peer that is only slow answers pings. One that is gone fails its calls within these two.
const PING_INTERVAL: Duration = Duration::from_millis(250);
const PING_TIMEOUT: Duration = Duration::from_millis(850);
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_PEERS: usize = 1024;

type Sender = SendRequest<Full<Bytes>>;
/// Callers share one attempt to connect, so that none waits for another's timeout and then its own.
type Link = Shared<BoxFuture<'static, Result<Sender, String>>>;

pub struct PeerClient {
    own: Peer,
    identity: Arc<Identity>,
    uri: Uri,
    links: Mutex<HashMap<Peer, Link>>,
    calls: Semaphore,
}

impl PeerClient {
    pub(crate) fn new(own: Peer, identity: Identity) -> Self {
        Self {
            own,
            identity: Arc::new(identity),
            uri: Uri::from_static("https://keywell/v1"),
            links: Mutex::default(),
            calls: Semaphore::new(MAX_CALLS as usize),
        }
    }

    fn link(&self, peer: &Peer) -> anyhow::Result<Link> {
        let mut links = self.links.lock();
        if let Some(link) = links.get(peer).filter(|link| is_usable(link)) {
            return Ok(link.clone());
        }
        links.retain(|_, link| is_usable(link));
        ensure!(links.len() < MAX_PEERS, "this replica is connected to {MAX_PEERS} others");
        let attempt = timeout(CONNECT_TIMEOUT, connect(self.identity.clone(), peer.clone()));
        let attempt = async move { attempt.await.context("it didn't connect in time")? };
        let link = attempt.map(|it| it.map_err(|error| format!("{error:#}"))).boxed().shared();
        // So that the attempt ends even if its callers give up.
        tokio::spawn(link.clone());
        links.insert(peer.clone(), link.clone());
        Ok(link)
    }

    async fn exchange(&self, peer: &Peer, body: Bytes) -> anyhow::Result<Bytes> {
        ensure!(body.len() <= MAX_MESSAGE_BYTES, "the request is over {MAX_MESSAGE_BYTES} bytes");
        let mut sender = self.link(peer)?.await.map_err(anyhow::Error::msg)?;
        let _place = self.calls.acquire().await?;
        let mut request = Request::new(Full::new(body));
        (*request.method_mut(), *request.uri_mut()) = (Method::POST, self.uri.clone());
        let response = sender.send_request(request).await?;
        ensure!(response.status() == StatusCode::OK, "it answered {}", response.status());
        let answer = Limited::new(response.into_body(), MAX_MESSAGE_BYTES).collect().await;
        Ok(answer.map_err(|error| anyhow!(error))?.to_bytes())
    }
}

#[async_trait]
impl Network for PeerClient {
    fn own(&self) -> Peer {
        self.own.clone()
    }

    async fn call(&self, peer: &Peer, request: Bytes) -> keywell_store::Result<Bytes> {
        self.exchange(peer, request)
            .await
            .map_err(|error| StoreError::new(format!("the replica at {}: {error:#}", peer.address)))
    }
}

/// Whether a process attends to this peer port. It needs no certificate: a replica hangs up on a
/// client that has done so, and the kernel of a paused one doesn't.
pub async fn is_awake(address: &str) -> bool {
    let probe = async {
        let mut socket = TcpStream::connect(address.parse::<SocketAddr>().ok()?).await.ok()?;
        socket.shutdown().await.ok()?;
        socket.read(&mut [0]).await.ok()
    };
    timeout(PROBE_TIMEOUT, probe).await.is_ok_and(|read| read.is_some())
}

fn is_usable(link: &Link) -> bool {
    link.peek().is_none_or(|made| made.as_ref().is_ok_and(|sender| !sender.is_closed()))
}

async fn connect(identity: Arc<Identity>, peer: Peer) -> anyhow::Result<Sender> {
    let address: SocketAddr = peer.address.parse()?;
    let tls = TlsConnector::from(Arc::new(identity.client_config(&peer.fingerprint)?));
    let socket = TcpStream::connect(address).await?;
    socket.set_nodelay(true)?;
    let stream = tls.connect(address.ip().into(), socket).await?;
    let (sender, connection) = Builder::new(TokioExecutor::new())
        .timer(TokioTimer::new())
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .max_frame_size(FRAME_BYTES)
        .keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_TIMEOUT)
        // This also closes the connection to a peer that will never be called again.
        .keep_alive_while_idle(true)
        .handshake(TokioIo::new(stream))
        .await?;
    tokio::spawn(connection);
    Ok(sender)
}
