//! SIGTERM loses no request.

use keywell_testkit::{
    Backend, CLAIM_PATH, HS_TOKEN, Reply, Server, Signal, eventually, on_both_stores,
};
use serde_json::json;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
};

use crate::{serve, stocked};

on_both_stores!(a_claim_in_flight_at_sigterm_is_answered_before_the_exit);

async fn until_unready(server: &Server) {
    eventually("/readyz to fail", async || {
        let response = server.admin.get("/readyz").send().await;
        (!response.is_ok_and(|response| response.status() == 200)).then_some(())
    })
    .await;
}

async fn a_claim_in_flight_at_sigterm_is_answered_before_the_exit(backend: Backend) {
    let mut server = serve(backend, &[]).await;
    let (device, keys) = stocked(&server, "alice", 1).await;
    let body = json!({device.user_id: {"GHOST": ["signed_curve25519"]}}).to_string();
    let address = server.http.url.strip_prefix("http://").unwrap();
    let mut connection = BufReader::new(TcpStream::connect(address).await.unwrap());

    // The interim response proves that keywell has begun this request, and waits for its body.
    let head = format!(
        "POST {CLAIM_PATH} HTTP/1.1\r\nhost: {address}\r\nauthorization: Bearer {HS_TOKEN}\r\n\
         expect: 100-continue\r\ncontent-length: {}\r\n\r\n",
        body.len()
    );
    connection.write_all(head.as_bytes()).await.unwrap();
    let mut response = String::new();
    connection.read_line(&mut response).await.unwrap();
    assert!(response.starts_with("HTTP/1.1 100"), "{response}");

    server.process.signal(Signal::SIGTERM);
    until_unready(&server).await;
    connection.write_all(body.as_bytes()).await.unwrap();
    connection.read_to_string(&mut response).await.unwrap();

    assert!(response.contains("HTTP/1.1 200"), "{response}");
    assert!(response.contains(keys[0].value["key"].as_str().unwrap()), "{response}");
    server.process.wait().await.assert_success();
}

#[tokio::test]
async fn during_the_drain_delay_a_replica_is_unready_but_serves() {
    let mut server = serve(Backend::Embedded, &["--drain-delay", "10m"]).await;
    let (device, keys) = stocked(&server, "alice", 2).await;

    server.process.signal(Signal::SIGTERM);
    until_unready(&server).await;

    assert_eq!(Reply::to(server.admin.get("/readyz")).await.status, 503);
    assert_eq!(Reply::to(server.admin.get("/healthz")).await.status, 200);
    assert_eq!(server.http.claim_keys(&device, 1).await, keys[..1]);
    assert_eq!(server.grpc.claim_keys(&device, 1).await, keys[1..]);
}

#[tokio::test]
async fn idle_connections_do_not_spoil_the_exit() {
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let mut server = serve(Backend::Embedded, &[]).await;
        let (device, keys) = stocked(&server, "alice", 1).await;
        assert_eq!(server.grpc.claim_keys(&device, 1).await, keys);
        server.process.stop(signal).await.assert_success();
    }
}

#[tokio::test]
async fn an_old_grpc_connection_is_told_to_go_away() {
    let server = serve(Backend::Embedded, &["--grpc-max-connection-age=2s"]).await;
    let mut connection =
        TcpStream::connect(server.grpc.url.trim_start_matches("http://")).await.unwrap();
    connection.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0").await.unwrap();
    // A GOAWAY frame that lets every stream finish, as only a graceful one does.
    let (go_away, mut received) = (b"\x07\0\0\0\0\0\x7f\xff\xff\xff", Vec::new());
    while !received.ends_with(go_away) {
        received.push(connection.read_u8().await.expect("a GOAWAY before the end"));
    }
}
