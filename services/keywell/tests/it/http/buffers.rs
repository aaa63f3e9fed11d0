//! Both transports share `--max-buffered-bytes`, and transactions have room beyond it.

use std::convert::Infallible;

use axum::body::Body;
use futures_util::{StreamExt, stream};
use keywell_proto::v1;
use keywell_testkit::{AS_TOKEN, Backend, Bridge, Device, Key, Server, Upload, eventually};
use serde_json::json;
use tokio::task::JoinHandle;
use tonic::{Code, Status};
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
    server_reflection_request::MessageRequest,
};
use tower::ServiceExt;

use crate::{raw_rpc, serve, stocked};

const FLAG: &str = "--max-buffered-bytes";
const BUDGET_BYTES: u32 = 200_000;
const CLAIM_KEYS: &str = "/keywell.v1.KeyService/ClaimKeys";

async fn serve_small(more: &[&str]) -> Server {
    let flags = [FLAG, "--max-body-bytes", "--max-sync-bytes", "--max-transaction-bytes"]
        .map(|flag| format!("{flag}={BUDGET_BYTES}"));
    serve(Backend::Embedded, &[&flags.each_ref().map(String::as_str), more].concat()).await
}

/// Announces a message as large as the budget, a byte at a time, and never sends it.
fn stall(server: &Server, path: &str) -> JoinHandle<Status> {
    let prefix = [0].into_iter().chain(BUDGET_BYTES.to_be_bytes());
    let pieces = stream::iter(prefix.map(|byte| Ok::<_, Infallible>(vec![byte])));
    let request = hyper::Request::post(path)
        .header("content-type", "application/grpc")
        .header("authorization", format!("Bearer {AS_TOKEN}"))
        .body(tonic::body::Body::new(Body::from_stream(pieces.chain(stream::pending()))));
    let response = server.grpc.channel.clone().oneshot(request.unwrap());
    tokio::spawn(async { Status::from_header_map(response.await.unwrap().headers()).unwrap() })
}

fn padding(bytes: usize) -> serde_json::Value {
    json!({"events": [], "padding": "x".repeat(bytes)})
}

/// Holds the whole budget until the task is aborted.
async fn fill(server: &Server) -> JoinHandle<Status> {
    let mut stalled = stall(server, CLAIM_KEYS);
    eventually("the budget to be full", async || {
        // It is refused if it meets the request below.
        if stalled.is_finished() {
            stalled = stall(server, CLAIM_KEYS);
        }
        (server.http.claim(padding(20_000)).await.status == 503).then_some(())
    })
    .await;
    stalled
}

#[tokio::test]
async fn a_full_budget_refuses_large_requests_of_both_transports_and_spends_nothing() {
    let server = serve_small(&["--client-timeout=10m"]).await;
    let (device, keys) = stocked(&server, "alice", 2).await;
    let claim = v1::Claim { device: Some(device.message()), ..Default::default() };
    let stalled = fill(&server).await;

    server.http.claim(padding(20_000)).await.assert_error_naming(503, "M_UNKNOWN", FLAG);
    let status = server.grpc.claim(vec![claim.clone(); 1000]).await.unwrap_err();
    assert!(status.code() == Code::Unavailable && status.message().contains(FLAG), "{status}");
    for path in ["/keywell.v1.KeyService/BulkUploadKeys", "/keywell.v1.AdminService/Resync"] {
        let code = raw_rpc::call(&server.grpc, path, Some(AS_TOKEN), vec![0; 20_000]).await;
        assert_eq!(code, Code::Unavailable, "{path}");
    }
    assert_eq!(server.grpc.claim_keys(&device, 1).await, keys[..1]);

    stalled.abort();
    let large = async || server.grpc.claim(vec![claim.clone(); 1000]).await.ok();
    let results = eventually("the budget to be free", large).await;
    assert_eq!(Key::from(&results[0].one_time_keys[0]), keys[1]);
}

#[tokio::test]
async fn a_full_budget_keeps_no_transaction_out() {
    let bridge = Bridge::start().await;
    let server = serve_small(&["--client-timeout=10m", &bridge.flag()]).await;
    let _stalled = fill(&server).await;
    for id in ["1", "2"] {
        server.http.transaction(id, padding(199_000)).await.ok();
    }
}

#[tokio::test]
async fn a_stalled_message_loses_its_share() {
    let server = serve_small(&["--client-timeout=300ms"]).await;
    let stalled = stall(&server, CLAIM_KEYS);
    eventually("the call to end", async || stalled.is_finished().then_some(())).await;
    let status = stalled.await.unwrap();
    assert!(status.message().contains("--client-timeout"), "{status}");
    let claims = vec![v1::Claim { algorithm: "x".repeat(190_000), ..Default::default() }];
    eventually("its share", async || server.grpc.claim(claims.clone()).await.ok()).await;
}

#[tokio::test]
async fn a_service_that_needs_no_token_takes_no_large_message() {
    let server = serve_small(&[]).await;
    let mut message = Vec::new();
    prost::encoding::string::encode(1, &"x".repeat(20_000), &mut message);
    let code = raw_rpc::call(&server.grpc, "/grpc.health.v1.Health/Check", None, message).await;
    assert_eq!(code, Code::OutOfRange);

    for (bytes, is_answered) in [(10_000, true), (20_000, false)] {
        let request = ServerReflectionRequest {
            host: "x".repeat(bytes),
            message_request: Some(MessageRequest::ListServices(String::new())),
        };
        let mut client = ServerReflectionClient::new(server.grpc.channel.clone());
        let answers = client.server_reflection_info(stream::iter([request])).await;
        let first = answers.unwrap().into_inner().message().await;
        assert_eq!(matches!(first, Ok(Some(_))), is_answered);
    }
}

#[tokio::test]
async fn a_bulk_upload_of_many_times_the_budget_passes() {
    let server = serve_small(&[]).await;
    let upload = |number: usize| -> Upload {
        let key = |index| Key::new(&format!("bare:{index}"), format!("{index:x>3000}"));
        let keys = Vec::from_iter((0..[1, 10, 60][number % 3]).map(key));
        Device::ghost(&number.to_string()).top_up().keys(&keys)
    };
    server.grpc.load(&Vec::from_iter((0..30).map(upload))).await;
}
