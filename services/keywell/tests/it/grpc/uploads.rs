//! `UploadKeys` and `BulkUploadKeys`.

use keywell_proto::v1::ErrorCode;
use keywell_testkit::{Backend, Device, Key, Upload, on_both_stores};
use tonic::Code;

use super::{counts, error_code, malformed_device};
use crate::{serve, stocked};

on_both_stores!(a_bulk_upload_answers_each_request_in_order_and_outlives_a_refusal);

async fn a_bulk_upload_answers_each_request_in_order_and_outlives_a_refusal(backend: Backend) {
    let server = serve(backend, &[]).await;
    // More than the server lets be outstanding.
    let mut devices = Vec::from_iter((0..300).map(|index| Device::ghost(&index.to_string())));
    let upload = |(index, device): (usize, &mut Device)| {
        device.upload().keys(&device.one_time_keys(index % 3))
    };
    let mut uploads = Vec::from_iter(devices.iter_mut().enumerate().map(upload));
    uploads[100].device_keys = None;

    let responses = server.grpc.bulk_upload(&uploads).await;

    assert_eq!(responses.len(), uploads.len());
    for (index, (response, upload)) in (0..).zip(responses.into_iter().zip(&uploads)) {
        assert_eq!(response.device.as_ref(), Some(&upload.device));
        let expected = match index {
            100 => (None, Some(ErrorCode::UnknownIdentity)),
            _ => (Some(counts(index % 3, false)), None),
        };
        assert_eq!((response.counts, error_code(&response.error)), expected);
    }
    assert_eq!(server.grpc.claim_keys(&devices[299], 2).await, uploads[299].one_time_keys);
}

#[tokio::test]
async fn an_upload_returns_the_counts_and_is_safe_to_retry() {
    let server = serve(Backend::Embedded, &[]).await;
    let mut device = Device::ghost("alice");
    let upload = device.upload().keys(&device.one_time_keys(3)).fallback(&device.fallback_key());

    assert_eq!(server.grpc.upload(&upload).await.unwrap(), counts(3, true));
    assert_eq!(server.grpc.claim_keys(&device, 1).await, upload.one_time_keys[..1]);
    assert_eq!(server.grpc.upload(&upload).await.unwrap(), counts(2, true));
}

#[tokio::test]
async fn each_refusal_has_its_documented_status_and_error_code() {
    let server = serve(Backend::Embedded, &["--max-keys-per-device", "5"]).await;
    let (mut alice, keys) = stocked(&server, "alice", 1).await;
    let mut stranger = Device::ghost("stranger");
    let foreign = stranger.one_time_key().renamed("foreign");
    let rival = Key::new(&keys[0].id, alice.one_time_key().value);
    let surplus = alice.one_time_keys(5);
    let refusals = [
        (
            Upload { device: malformed_device(), ..Upload::default() },
            Code::InvalidArgument,
            ErrorCode::Invalid,
        ),
        (
            alice.top_up().keys([&Key::new("nocolon", "key")]),
            Code::InvalidArgument,
            ErrorCode::Invalid,
        ),
        (alice.top_up().keys([&foreign]), Code::InvalidArgument, ErrorCode::BadSignature),
        (stranger.top_up().keys([&foreign]), Code::FailedPrecondition, ErrorCode::UnknownIdentity),
        (alice.top_up().keys([&rival]), Code::AlreadyExists, ErrorCode::KeyConflict),
        (alice.top_up().keys(&surplus), Code::ResourceExhausted, ErrorCode::TooManyKeys),
        (
            Device::new("@outsider:localhost", "A").upload(),
            Code::PermissionDenied,
            ErrorCode::Forbidden,
        ),
    ];
    for (upload, status, code) in refusals {
        assert_eq!(server.grpc.upload(&upload).await.unwrap_err().code(), status, "{code:?}");
        assert_eq!(error_code(&server.grpc.bulk_upload(&[upload]).await[0].error), Some(code));
    }
    assert_eq!(server.grpc.claim_keys(&alice, 5).await, keys);
}

#[tokio::test]
async fn a_message_over_the_body_limit_is_out_of_range() {
    let server = serve(Backend::Embedded, &["--max-body-bytes", "2000"]).await;
    let mut device = Device::ghost("alice");
    let upload = device.upload().keys(&device.one_time_keys(20));

    assert_eq!(server.grpc.upload(&upload).await.unwrap_err().code(), Code::OutOfRange);
    assert_eq!(server.grpc.counts(&device).await, None);
}
