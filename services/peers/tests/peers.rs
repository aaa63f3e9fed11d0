//! Both sides, over loopback.

#![allow(clippy::unwrap_used)]

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
        mpsc,
    },
    time::Duration,
};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::future::join_all;
use keywell_peers::{PeerClient, Replica, bind, listed_ip};
use keywell_store::sharded::{MAX_MESSAGE_BYTES, Network, Peer};
use tokio::time::{sleep, timeout};

const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
/// Only ends a hang.
const PATIENCE: Duration = Duration::from_secs(60);

/// Answers with the request. It takes its time over `slow`.
struct Echo {
    listed: String,
    counts: Arc<Counts>,
}

#[derive(Default)]
struct Counts {
    connections: AtomicUsize,
    calls: AtomicUsize,
}

#[async_trait]
impl Replica for Echo {
    async fn knows_peer(&self, fingerprint: &str) -> bool {
        self.counts.connections.fetch_add(1, Ordering::Relaxed);
        fingerprint == self.listed
    }

    async fn answer(&self, request: Bytes) -> Bytes {
        self.counts.calls.fetch_add(1, Ordering::Relaxed);
        if request == "slow" {
            sleep(Duration::from_secs(3)).await;
        }
        request
    }
}

async fn client() -> PeerClient {
    bind((LOOPBACK, 0).into(), LOOPBACK).await.unwrap().1
}

async fn echo_for(caller: &PeerClient) -> (Peer, Arc<Counts>) {
    let (listener, own) = bind((LOOPBACK, 0).into(), LOOPBACK).await.unwrap();
    let counts = Arc::<Counts>::default();
    tokio::spawn(listener.serve(Echo { listed: caller.own().fingerprint, counts: counts.clone() }));
    (own.own(), counts)
}

#[tokio::test]
async fn calls_share_a_connection_and_each_gets_its_own_answer() {
    let caller = client().await;
    let (peer, counts) = echo_for(&caller).await;
    let requests = Vec::from_iter((0..100).map(|n| Bytes::from(vec![n; 500 * usize::from(n)])));
    let answers = join_all(requests.iter().map(|it| caller.call(&peer, it.clone()))).await;
    assert!(answers.into_iter().map(Result::unwrap).eq(requests));
    assert_eq!(counts.connections.load(Ordering::Relaxed), 1);
}

#[tokio::test]
async fn neither_side_deals_with_a_certificate_that_is_not_listed() {
    let (caller, stranger) = (client().await, client().await);
    let (peer, counts) = echo_for(&caller).await;
    stranger.call(&peer, "hello".into()).await.unwrap_err();
    let expected = Peer { fingerprint: stranger.own().fingerprint, ..peer.clone() };
    caller.call(&expected, "hello".into()).await.unwrap_err();
    assert_eq!(counts.calls.load(Ordering::Relaxed), 0);
    assert_eq!(caller.call(&peer, "hello".into()).await.unwrap(), "hello");
}

#[tokio::test]
async fn a_slow_peer_is_waited_for() {
    let caller = client().await;
    let (peer, _) = echo_for(&caller).await;
    assert_eq!(caller.call(&peer, "slow".into()).await.unwrap(), "slow");
}

#[tokio::test]
async fn a_request_over_the_bound_is_not_sent() {
    let caller = client().await;
    let (peer, _) = echo_for(&caller).await;
    let error = caller.call(&peer, vec![0; MAX_MESSAGE_BYTES + 1].into()).await.unwrap_err();
    assert!(error.to_string().contains("is over"), "{error}");
}

#[tokio::test]
async fn a_paused_peer_fails_calls_and_serves_again_when_it_wakes() {
    let caller = Arc::new(client().await);
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
    let runtime = runtime.unwrap();
    let listed = caller.clone();
    let (peer, _) = runtime.spawn(async move { echo_for(&listed).await }).await.unwrap();
    let call = async || timeout(PATIENCE, caller.call(&peer, "hello".into())).await.unwrap();
    let answered = async || while call().await.is_err() {};
    timeout(PATIENCE, answered()).await.unwrap();

    // Blocks the peer's only thread.
    let ((wake, asleep), (paused, is_paused)) = (mpsc::channel(), mpsc::channel());
    runtime.spawn(async move { (paused.send(()), asleep.recv()) });
    is_paused.recv().unwrap();
    // On the open connection, and then on a new one.
    call().await.unwrap_err();
    call().await.unwrap_err();
    wake.send(()).unwrap();
    timeout(PATIENCE, answered()).await.unwrap();

    tokio::task::spawn_blocking(move || drop(runtime)).await.unwrap();
    call().await.unwrap_err();
}

#[tokio::test]
async fn an_unspecified_address_is_listed_as_the_one_that_reaches_the_database() {
    let (any, any6) = (Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into());
    for nodes in ["127.0.0.1:9042", "127.0.0.1", "localhost", "[::1]:9042,127.0.0.1:1"] {
        let nodes = Vec::from_iter(nodes.split(',').map(String::from));
        assert_eq!(listed_ip(any, &nodes).await, Some(LOOPBACK), "{nodes:?}");
    }
    assert_eq!(listed_ip(any6, &["127.0.0.1".into()]).await, Some(LOOPBACK));
    assert_eq!(listed_ip(any, &["[::1]:9042".into()]).await, None);
    let own = Ipv4Addr::new(127, 0, 0, 7).into();
    assert_eq!(listed_ip(own, &["127.0.0.1".into()]).await, Some(own));
}
