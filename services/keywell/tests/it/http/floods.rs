//! Many, huge, slow and stalled requests, against a server whose memory is capped.

use futures_util::future::join_all;
use keywell_testkit::{AS_TOKEN, CLAIM_PATH, HS_TOKEN, Server, eventually};
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use tonic::Code;

use crate::{raw_rpc, serve_capped, stocked};

async fn send(url: &str, bytes: impl AsRef<[u8]>) -> TcpStream {
    let mut connection = TcpStream::connect(url.trim_start_matches("http://")).await.unwrap();
    // The server may refuse, and hang up, before it has read it all.
    connection.write_all(bytes.as_ref()).await.ok();
    connection
}

fn head(framing: &str) -> String {
    format!(
        "POST {CLAIM_PATH} HTTP/1.1\r\nhost: k\r\nauthorization: Bearer {HS_TOKEN}\r\n{framing}\r\n\r\n"
    )
}

async fn until_closed(mut connection: TcpStream) -> String {
    let mut answer = Vec::new();
    let read = tokio::time::timeout(
        std::time::Duration::from_secs(120),
        connection.read_to_end(&mut answer),
    );
    read.await.expect("the server never hung up").ok();
    String::from_utf8_lossy(&answer).into_owned()
}

async fn assert_serves(server: &Server) {
    let (device, keys) = stocked(server, "alice", 1).await;
    assert_eq!(server.http.claim_keys(&device, 1).await, keys);
}

#[tokio::test]
async fn stalled_bodies_of_twice_the_memory_keep_no_claim_out() {
    let flags =
        ["--max-buffered-bytes=32MiB", "--max-sync-bytes=1MiB", "--max-transaction-bytes=1MiB"];
    let server = serve_capped(&flags).await;
    let almost_whole =
        [head("content-length: 16000000").as_bytes(), &vec![b' '; 15_999_999]].concat();
    let _stalled = join_all((0..64).map(|_| send(&server.http.url, &almost_whole))).await;
    assert!(server.metric("keywell_shed_total", &[]).await > 50.0);
    assert_serves(&server).await;
}

#[tokio::test]
async fn a_body_is_cut_off_at_the_limit_whatever_length_it_gives() {
    let server = serve_capped(&["--max-body-bytes=1000"]).await;
    let chunks = format!("{}{}", head("transfer-encoding: chunked"), "2\r\n  \r\n".repeat(501));
    for request in [chunks, head("content-length: 99999999999")] {
        let answer = until_closed(send(&server.http.url, request).await).await;
        assert!(
            answer.starts_with("HTTP/1.1 413") && answer.contains("--max-body-bytes"),
            "{answer}"
        );
    }
    let endless_header = head(&format!("padding: {}", "x".repeat(1 << 20)));
    assert!(!until_closed(send(&server.http.url, endless_header).await).await.contains(" 200 "));
    assert_serves(&server).await;
}

#[tokio::test]
async fn a_grpc_message_is_limited_in_size_and_in_what_it_decodes_to() {
    let server = serve_capped(&[]).await;
    let empty_claims = |count| b"\x0a\x00".repeat(count);
    let mut empty_keys = Vec::new();
    prost::encoding::bytes::encode(1, &b"\x1a\x00".repeat(8_000_000), &mut empty_keys);
    for (method, message, code) in [
        ("ClaimKeys", empty_claims(50_001), Code::InvalidArgument),
        ("ClaimKeys", empty_claims(8_000_000), Code::OutOfRange),
        ("BulkUploadKeys", empty_keys, Code::OutOfRange),
        ("UploadKeys", vec![0; (16 << 20) + 1], Code::OutOfRange),
    ] {
        let path = format!("/keywell.v1.KeyService/{method}");
        assert_eq!(
            raw_rpc::call(&server.grpc, &path, Some(AS_TOKEN), message).await,
            code,
            "{method}"
        );
    }
    assert_serves(&server).await;
}

#[tokio::test]
async fn a_client_that_stalls_at_any_point_is_hung_up_on_and_frees_its_place() {
    let server =
        serve_capped(&["--client-timeout=300ms", "--idle-timeout=300ms", "--max-connections=1"])
            .await;
    for url in [&server.http.url, &server.grpc.url, &server.admin.url] {
        // Each is accepted only once the one before has freed its place: hence the last.
        for start in ["", "PO", "POST / HTTP/1.1\r\nhost: keywell.example\r\nauthor", ""] {
            assert!(!until_closed(send(url, start).await).await.contains(" 200 "));
        }
    }
    // Without the short --idle-timeout, which could end the connection before its first byte.
    let server = serve_capped(&["--client-timeout=300ms"]).await;
    let answer = until_closed(send(&server.http.url, head("content-length: 9") + "{").await).await;
    assert!(answer.starts_with("HTTP/1.1 408") && answer.contains("--client-timeout"), "{answer}");
}

#[tokio::test]
async fn a_client_that_never_reads_loses_its_connection() {
    let server = serve_capped(&["--client-timeout=300ms"]).await;
    let mut connection = send(&server.admin.url, "").await;
    let requests = "GET /metrics HTTP/1.1\r\nhost: k\r\n\r\n".repeat(100);
    eventually("the server to hang up", async || {
        connection.write_all(requests.as_bytes()).await.err()
    })
    .await;
    server.http.claim(json!({})).await.ok();
}
