//! Counting, listing, resetting and deleting.

use keywell_proto::v1::{self, ErrorCode};
use keywell_testkit::{Backend, Device, Server, on_both_stores};
use serde_json::Value;
use tonic::Code;

use super::{counts, error_code, malformed_device};
use crate::{add_fallback, serve, stocked, store_writes};

on_both_stores!(
    counts_are_exact_in_order_and_cost_no_write,
    a_reset_drops_only_the_unclaimed_one_time_keys,
    listing_and_deleting_cover_all_of_one_user_and_no_other,
);

async fn counts_are_exact_in_order_and_cost_no_write(backend: Backend) {
    let server = serve(backend, &[]).await;
    let (mut alice, _) = stocked(&server, "alice", 3).await;
    add_fallback(&server, &mut alice).await;
    server.http.claim_key(&alice).await.unwrap();
    let (bob, _) = stocked(&server, "bob", 0).await;
    let writes = store_writes(&server).await;

    let devices =
        vec![bob.message(), malformed_device(), Device::ghost("nobody").message(), alice.message()];
    let request = v1::GetCountsRequest { devices: devices.clone() };
    let results = server.grpc.client().get_counts(request).await.unwrap().into_inner().results;

    assert!(results.iter().map(|result| result.device.as_ref().unwrap()).eq(&devices));
    let found = results.into_iter().map(|result| (result.counts, error_code(&result.error)));
    let expected = [
        (Some(counts(0, false)), None),
        (None, Some(ErrorCode::Invalid)),
        (None, None),
        (Some(counts(2, true)), None),
    ];
    assert_eq!(Vec::from_iter(found), expected);
    assert_eq!(store_writes(&server).await, writes);
}

async fn a_reset_drops_only_the_unclaimed_one_time_keys(backend: Backend) {
    let server = serve(backend, &[]).await;
    let (mut device, keys) = stocked(&server, "alice", 4).await;
    add_fallback(&server, &mut device).await;
    assert_eq!(server.grpc.claim_keys(&device, 1).await, keys[..1]);

    for (device, dropped_keys) in [(&device, 3), (&device, 0), (&Device::ghost("nobody"), 0)] {
        let request = v1::ResetKeysRequest { device: Some(device.message()) };
        let response = server.grpc.client().reset_keys(request).await.unwrap().into_inner();
        assert_eq!(response.dropped_keys, dropped_keys);
    }

    let fresh = device.one_time_key();
    let spent_and_fresh = device.top_up().keys([&keys[0], &fresh]);
    assert_eq!(server.grpc.upload(&spent_and_fresh).await.unwrap(), counts(1, true));
    assert_eq!(server.grpc.claim_keys(&device, 1).await, [fresh]);
}

async fn listing_and_deleting_cover_all_of_one_user_and_no_other(backend: Backend) {
    let server = serve(backend, &[]).await;
    let user_id = "@_bridge_alice:localhost";
    // More than a page, beside a user whose ID starts with this one's.
    let mut devices = Vec::from_iter((0..503).map(|n| Device::new(user_id, &format!("D{n:03}"))));
    let mut neighbour = Device::new("@_bridge_alice:localhost:8448", "D000");
    let mut uploads = Vec::from_iter(devices.iter().rev().map(Device::upload));
    uploads.push(neighbour.upload().keys(&neighbour.one_time_keys(1)));
    server.grpc.load(&uploads).await;
    let top_up = devices[0].top_up().keys(&devices[0].one_time_keys(2));
    server.grpc.upload(&top_up).await.unwrap();

    let deleted = devices.remove(7);
    assert!(server.grpc.delete_device(&deleted).await);
    assert!(!server.grpc.delete_device(&deleted).await);
    assert_eq!(server.grpc.counts(&deleted).await, None);

    let listed = list(&server, user_id).await;
    assert!(
        listed
            .iter()
            .map(|entry| &entry.device_id)
            .eq(devices.iter().map(|device| &device.device_id))
    );
    assert_eq!(listed[0].counts, Some(counts(2, false)));
    let device_keys: Value = serde_json::from_str(&listed[0].device_keys_json).unwrap();
    assert_eq!(device_keys, devices[0].device_keys());

    for deleted_devices in [502, 0] {
        let request = v1::DeleteUserRequest { user_id: user_id.into() };
        let response = server.grpc.client().delete_user(request).await.unwrap().into_inner();
        assert_eq!(response.deleted_devices, deleted_devices);
    }
    assert_eq!(list(&server, user_id).await, []);
    assert_eq!(server.grpc.claim_keys(&devices[0], 1).await, []);
    assert_eq!(server.grpc.counts(&neighbour).await, Some(counts(1, false)));
}

async fn list(server: &Server, user_id: &str) -> Vec<v1::ListedDevice> {
    let (mut devices, mut page_token) = (Vec::new(), String::new());
    for _ in 0..10 {
        let request = v1::ListDevicesRequest { user_id: user_id.into(), page_token };
        let page = server.grpc.client().list_devices(request).await.unwrap().into_inner();
        assert!(page.devices.len() <= 500);
        devices.extend(page.devices);
        page_token = page.next_page_token;
        if page_token.is_empty() {
            return devices;
        }
    }
    panic!("the pages never end");
}

#[tokio::test]
async fn a_malformed_or_missing_id_is_an_invalid_argument() {
    let server = serve(Backend::Embedded, &[]).await;
    let mut client = server.grpc.client();
    let (device, user_id) = (Some(malformed_device()), malformed_device().user_id);
    let refusals = [
        client.upload_keys(v1::UploadKeysRequest::default()).await.unwrap_err(),
        client.reset_keys(v1::ResetKeysRequest { device }).await.unwrap_err(),
        client.delete_device(v1::DeleteDeviceRequest::default()).await.unwrap_err(),
        client.list_devices(v1::ListDevicesRequest::default()).await.unwrap_err(),
        client.delete_user(v1::DeleteUserRequest { user_id }).await.unwrap_err(),
    ];
    assert_eq!(refusals.map(|status| status.code()), [Code::InvalidArgument; 5]);
}
