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

/// Each with a GET of `/`.
async fn kept_alive(url: &str, is_http2: bool) -> TcpStream {
    let mut connection = TcpStream::connect(url.trim_start_matches("http://")).await.unwrap();
    let greeting = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0\0\0\x03\x01\x05\0\0\0\x01\x82\x86\x84";
    match is_http2 {
        true => connection.write_all(greeting).await.unwrap(),
        false => assert!(!is_told_to_close(&mut connection).await),
    }
    connection
}

async fn read_until(connection: &mut TcpStream, end: &[u8]) -> Vec<u8> {
    let mut received = Vec::new();
    while !received.ends_with(end) {
        received.push(connection.read_u8().await.expect("more before the end"));
    }
    received
}

async fn is_told_to_close(connection: &mut TcpStream) -> bool {
    connection.write_all(b"HEAD / HTTP/1.1\r\nhost: keywell\r\n\r\n").await.unwrap();
    String::from_utf8(read_until(connection, b"\r\n\r\n").await)
        .unwrap()
        .contains("connection: close")
}

/// One that lets every stream finish, as only a graceful one does.
async fn await_goaway(connection: &mut TcpStream) {
    read_until(connection, b"\x07\0\0\0\0\0\x7f\xff\xff\xff").await;
}

#[tokio::test]
async fn from_sigterm_on_every_caller_is_told_to_leave_and_still_answered() {
    let mut server = serve(Backend::Embedded, &["--drain-delay=10m"]).await;
    let (mut http, mut grpc) =
        (kept_alive(&server.http.url, false).await, kept_alive(&server.grpc.url, true).await);
    server.process.signal(Signal::SIGTERM);
    await_goaway(&mut grpc).await;
    assert!(is_told_to_close(&mut http).await);

    let mut late = TcpStream::connect(server.http.url.trim_start_matches("http://")).await.unwrap();
    assert!(is_told_to_close(&mut late).await);
    await_goaway(&mut kept_alive(&server.grpc.url, true).await).await;
}

#[tokio::test]
async fn an_old_connection_is_told_to_leave() {
    let server =
        serve(Backend::Embedded, &["--grpc-max-connection-age=2s", "--http-max-connection-age=5s"])
            .await;
    let mut http = kept_alive(&server.http.url, false).await;
    await_goaway(&mut kept_alive(&server.grpc.url, true).await).await;
    while !is_told_to_close(&mut http).await {
        tokio::time::sleep(std::time::Duration::from_millis(200)).await;
    }
}
