//! Accepts connections, under a bound, until it is told to drain.

use std::{
    convert::Infallible,
    net::{Ipv4Addr, SocketAddr},
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use anyhow::Context;
use axum::{Router, response::Response};
use hyper::{
    Request, Version,
    body::Incoming,
    header::{CONNECTION, HeaderValue},
    service::service_fn,
};
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    server::conn::auto::Builder,
};
use keywell_transport::SlowReader;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
    sync::{Notify, Semaphore, watch},
};
use tokio_rustls::TlsAcceptor;
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tower::{BoxError, ServiceExt};

use super::{
    held_sockets::HeldSockets,
    stall::{Impatient, PING_INTERVAL, Patience},
};
use crate::settings::{ListenerArgs, ListenerTls};

const MAX_STREAMS: u32 = 256;
const MAX_HEADER_BYTES: usize = 128 << 10;
const ADMIN_INDEX: usize = 2;

#[derive(Clone, Copy)]
pub struct ConnectionLimits {
    pub max_connections: usize,
    pub client_timeout: Duration,
    pub idle_timeout: Duration,
    pub max_age: Option<Duration>,
}

pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    tls: watch::Receiver<ListenerTls>,
    /// Its place in `tls`.
    index: usize,
}

impl Listener {
    /// The HTTP, gRPC and admin listeners.
    pub async fn bind_all(
        args: &ListenerArgs,
        tls: &watch::Sender<ListenerTls>,
    ) -> anyhow::Result<[Self; 3]> {
        let addresses = [args.http_listen, args.grpc_listen, args.admin_listen];
        let mut held = HeldSockets::take(&addresses).context("can't use systemd's sockets")?;
        let mut bind = async |index: usize, flag| {
            let address = addresses[index];
            let socket = held.listen(address).await;
            let socket = socket.with_context(|| format!("can't listen on {address} ({flag})"))?;
            Self::new(socket, tls.subscribe(), index)
        };
        Ok([
            bind(0, "--http-listen").await?,
            bind(1, "--grpc-listen").await?,
            bind(ADMIN_INDEX, "--admin-listen").await?,
        ])
    }

    /// Without TLS, on a free port.
    pub async fn on_loopback() -> anyhow::Result<Self> {
        let (_, no_tls) = watch::channel(ListenerTls::default());
        let socket = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await;
        Self::new(socket.context("can't listen on loopback for commands")?, no_tls, 0)
    }

    fn new(
        socket: TcpListener,
        tls: watch::Receiver<ListenerTls>,
        index: usize,
    ) -> anyhow::Result<Self> {
        Ok(Self { address: socket.local_addr()?, socket, tls, index })
    }

    pub fn url(&self) -> String {
        format!("{}://{}", if self.acceptor().is_some() { "https" } else { "http" }, self.address)
    }

    fn acceptor(&self) -> Option<TlsAcceptor> {
        self.tls.borrow()[self.index].clone().map(TlsAcceptor::from)
    }

    /// Serves HTTP/1 and HTTP/2. From `leave` on it tells callers to connect anew. After `drain` it
    /// returns once every request in flight is answered.
    pub async fn serve(
        self,
        router: Router,
        limits: ConnectionLimits,
        [leave, drain]: [CancellationToken; 2],
    ) {
        let mut http = Builder::new(TokioExecutor::new());
        http.http1()
            .timer(TokioTimer::new())
            .header_read_timeout(limits.idle_timeout)
            .max_buf_size(MAX_HEADER_BYTES);
        http.http2()
            .timer(TokioTimer::new())
            .max_concurrent_streams(MAX_STREAMS)
            .keep_alive_interval(PING_INTERVAL)
            // Only a backstop: `Impatient` knows how much a slow reader has before the ping.
            .keep_alive_timeout(limits.client_timeout + SlowReader::LONGEST_LAG);
        let patience = Patience {
            greeting: limits.idle_timeout,
            silence: limits.client_timeout,
            // The admin listener needs no token, and its answers fit in a socket's buffer.
            suits_slow_readers: self.index != ADMIN_INDEX,
            is_crowded: Arc::default(),
        };
        let room = Arc::new(Semaphore::new(limits.max_connections));
        let connections = TaskTracker::new();
        let connection = Connection {
            patience: patience.clone(),
            http,
            router,
            leave,
            drain: drain.clone(),
            limits,
        };
        let accept = async || {
            let (socket, caller) = keywell_transport::accept(&self.socket).await;
            patience.is_crowded.store(room.available_permits() == 0, Ordering::Relaxed);
            let place = room.clone().acquire_owned().await;
            patience.is_crowded.store(false, Ordering::Relaxed);
            (place, socket, caller)
        };
        while let Some((place, socket, caller)) = drain.run_until_cancelled(accept()).await {
            if patience.suits_slow_readers {
                keywell_gateway::limit_unsent_bytes(&socket);
            }
            let connection = connection.clone().run(socket, caller, self.acceptor());
            connections.spawn(async move {
                if let Err(error) = connection.await {
                    tracing::debug!(%error, "a connection failed");
                }
                drop(place);
            });
        }
        drop(self.socket);
        connections.close();
        connections.wait().await;
    }
}

#[derive(Clone)]
struct Connection {
    patience: Patience,
    http: Builder<TokioExecutor>,
    router: Router,
    leave: CancellationToken,
    drain: CancellationToken,
    limits: ConnectionLimits,
}

impl Connection {
    async fn run(
        self,
        socket: TcpStream,
        caller: SocketAddr,
        tls: Option<TlsAcceptor>,
    ) -> Result<(), BoxError> {
        let patience = self.patience.clone();
        let socket = Impatient::new(socket, patience.clone());
        let Some(tls) = tls else { return self.speak_http(socket, caller).await };
        let handshake = self
            .drain
            .run_until_cancelled(tokio::time::timeout(patience.silence, tls.accept(socket)));
        let stream = handshake.await.ok_or("draining")???;
        // Again, since the handshake's bytes say nothing of whether a request will follow.
        self.speak_http(Impatient::new(stream, patience), caller).await
    }

    async fn speak_http(
        self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        caller: SocketAddr,
    ) -> Result<(), BoxError> {
        let (router, talk) = (self.router, Arc::<Talk>::default());
        let service = service_fn(|mut request: Request<Incoming>| {
            request.extensions_mut().insert(caller);
            talk.clone().answer(router.clone(), request)
        });
        let mut connection = pin!(self.http.serve_connection(TokioIo::new(stream), service));
        // Spread out, so that clients don't all come back at once.
        let age = self
            .limits
            .max_age
            .map_or(Duration::MAX, |age| age.mul_f64(rand::random_range(0.9..1.1)));
        // An HTTP/1 client is told in an answer, since closing would race its next request.
        let time_for_goaway = async {
            tokio::time::timeout(age, self.leave.cancelled()).await.ok();
            talk.is_ending.store(true, Ordering::Relaxed);
            talk.has_http2_request.notified().await;
        };
        tokio::select! {
            biased;
            _ = self.drain.run_until_cancelled(time_for_goaway) => connection.as_mut().graceful_shutdown(),
            ended = &mut connection => return ended,
        }
        connection.await
    }
}

/// What a connection and its requests tell each other.
#[derive(Default)]
struct Talk {
    is_ending: AtomicBool,
    has_http2_request: Notify,
}

impl Talk {
    async fn answer(
        self: Arc<Self>,
        router: Router,
        request: Request<Incoming>,
    ) -> Result<Response, Infallible> {
        if request.version() == Version::HTTP_2 {
            self.has_http2_request.notify_one();
            return router.oneshot(request).await;
        }
        let mut response = router.oneshot(request).await?;
        if self.is_ending.load(Ordering::Relaxed) {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        Ok(response)
    }
}
