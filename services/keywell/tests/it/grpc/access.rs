//! The bearer token.

use futures_util::stream;
use keywell_proto::v1;
use keywell_testkit::{AS_TOKEN, Backend, Grpc, HS_TOKEN};
use tonic::Code;

use crate::serve;

/// Asserts that each call of the service is refused.
async fn assert_locked_out(grpc: &Grpc) {
    let mut client = grpc.client();
    let refusals = [
        client.claim_keys(v1::ClaimKeysRequest::default()).await.unwrap_err(),
        client.upload_keys(v1::UploadKeysRequest::default()).await.unwrap_err(),
        client.bulk_upload_keys(stream::empty()).await.unwrap_err(),
        client.get_counts(v1::GetCountsRequest::default()).await.unwrap_err(),
        client.list_devices(v1::ListDevicesRequest::default()).await.unwrap_err(),
        client.reset_keys(v1::ResetKeysRequest::default()).await.unwrap_err(),
        client.delete_device(v1::DeleteDeviceRequest::default()).await.unwrap_err(),
        client.delete_user(v1::DeleteUserRequest::default()).await.unwrap_err(),
    ];
    assert_eq!(refusals.map(|status| status.code()), [Code::Unauthenticated; 8]);
}

#[tokio::test]
async fn every_call_needs_the_bridges_token() {
    let server = serve(Backend::Embedded, &[]).await;
    for token in [None, Some(""), Some("wrong"), Some(HS_TOKEN)] {
        assert_locked_out(&server.grpc.with_token(token)).await;
    }
    assert_eq!(server.grpc.claim(Vec::new()).await.unwrap(), []);
}

#[tokio::test]
async fn a_grpc_token_replaces_the_bridges() {
    let server = serve(Backend::Embedded, &["--grpc-token", "token-of-the-workers"]).await;
    assert_locked_out(&server.grpc.with_token(Some(AS_TOKEN))).await;
    let worker = server.grpc.with_token(Some("token-of-the-workers"));
    assert_eq!(worker.claim(Vec::new()).await.unwrap(), []);
}
