//! A refused upload says why, and stores nothing.

use keywell_testkit::{Backend, Device, eventually, on_both_stores};

use crate::{add_fallback, serve, stocked, store_writes};

on_both_stores!(
    a_reused_key_id_fails_the_whole_upload_and_repeats_leave_no_trace,
    a_conflict_tells_the_device_and_the_operator_the_way_out,
    a_full_device_refuses_new_keys_but_accepts_a_retry,
    a_wrongly_signed_fallback_key_is_never_stored,
);

async fn a_reused_key_id_fails_the_whole_upload_and_repeats_leave_no_trace(backend: Backend) {
    let server = serve(backend, &[]).await;
    let (mut device, _) = stocked(&server, "alice", 0).await;
    let [first, rival, new] = ["1", "1", "2"].map(|id| device.one_time_key().renamed(id));
    server.http.upload(&device.top_up().keys([&first])).await.ok();
    let conflict = device.top_up().keys([&new, &rival]).fallback(&device.fallback_key());

    let message = server.http.upload(&conflict).await.assert_error(400, "M_UNKNOWN");
    assert!(message.starts_with("One time key signed_curve25519:1 already exists"), "{message}");

    // A stuck client repeats it for ever. Each repeat may add no write, metric series or log line.
    let series = async || server.metrics().await.lines().count();
    let log_lines = || server.process.stderr().lines().count();
    let (writes_before, series_before, log_lines_before) =
        (store_writes(&server).await, series().await, log_lines());
    for _ in 0..300 {
        server.http.upload(&conflict).await.assert_error(400, "M_UNKNOWN");
    }
    assert_eq!(store_writes(&server).await, writes_before);
    assert!(series().await < series_before + 100);
    assert!(log_lines() < log_lines_before + 100);
    assert_eq!(server.http.claim_keys(&device, 3).await, [first]);
}

async fn a_conflict_tells_the_device_and_the_operator_the_way_out(backend: Backend) {
    const WAY_OUT: &str = "keywell device reset";
    let server = serve(backend, &[]).await;
    let mut stuck = Vec::new();
    for name in ["alice", "bob"] {
        let (mut device, _) = stocked(&server, name, 0).await;
        let [first, rival] = [(); 2].map(|()| device.one_time_key().renamed("1\nforged"));
        server.http.upload(&device.top_up().keys([&first])).await.ok();
        let conflict = device.top_up().keys([&rival]);
        for _ in 0..5 {
            server.http.upload(&conflict).await.assert_error_naming(400, "M_UNKNOWN", WAY_OUT);
            assert!(server.grpc.upload(&conflict).await.unwrap_err().message().contains(WAY_OUT));
        }
        stuck.push((device, conflict));
    }

    let names_bob = async || Some(server.process.stderr()).filter(|log| log.contains("_bob:"));
    let log = eventually("a warning", names_bob).await;
    let warnings = Vec::from_iter(log.lines().filter(|line| line.contains(WAY_OUT)));
    assert_eq!(warnings.len(), 2, "{log}");
    assert!(!log.contains("\nforged"), "{log}");
    for (warning, (device, conflict)) in warnings.iter().zip(stuck) {
        assert!(warning.contains(&device.user_id) && warning.contains(&device.device_id));
        let reset = keywell_proto::v1::ResetKeysRequest { device: Some(device.message()) };
        server.grpc.client().reset_keys(reset).await.unwrap();
        assert_eq!(server.http.upload(&conflict).await.count(), 1);
    }
}

async fn a_full_device_refuses_new_keys_but_accepts_a_retry(backend: Backend) {
    let server = serve(backend, &[]).await;
    let (mut device, _) = stocked(&server, "alice", 0).await;
    let batches = [(); 11].map(|()| device.top_up().keys(&device.one_time_keys(50)));
    for (batch, count) in batches[..10].iter().zip((50..).step_by(50)) {
        assert_eq!(server.http.upload(batch).await.count(), count);
    }

    let refusal = server.http.upload(&batches[10]).await;
    refusal.assert_error_naming(400, "M_TOO_LARGE", "--max-keys-per-device");
    assert_eq!(server.http.upload(&batches[3]).await.count(), 500);

    assert_eq!(server.grpc.claim_keys(&device, 50).await, batches[0].one_time_keys);
    assert_eq!(server.http.upload(&batches[10]).await.count(), 500);
}

async fn a_wrongly_signed_fallback_key_is_never_stored(backend: Backend) {
    let server = serve(backend, &[]).await;
    let (mut device, _) = stocked(&server, "alice", 0).await;
    let good = add_fallback(&server, &mut device).await;
    let bad = Device::ghost("alice").fallback_key().renamed("bad");

    let upload = device.top_up().keys([&device.one_time_key()]).fallback(&bad);
    server.http.upload(&upload).await.assert_error_naming(400, "M_INVALID_SIGNATURE", &bad.id);

    assert_eq!(server.http.claim_key(&device).await, Some(good));
}
