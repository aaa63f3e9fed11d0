//! What Synapse's users see while keywell or the bridge is down.

use keywell_testkit::{
    Backend, Bridge, Deployment, Device, FALLBACKS, SIGNED_CURVE25519, Signal, Synapse, eventually,
    free_port,
};
use serde_json::{Value, json};

use super::{Stack, TO_DEVICE};

#[tokio::test]
#[ignore = "needs Synapse: run scripts/test"]
async fn with_keywell_stopped_claims_get_the_fallback_key_and_the_bridge_hears_of_it_later() {
    let mut stack = Stack::start(Backend::Embedded).await;
    let (mut over_http, mut over_grpc) = (Device::ghost("http"), Device::ghost("grpc"));
    let uploads = [&mut over_http, &mut over_grpc].map(|device| {
        device.upload().keys(&device.one_time_keys(2)).fallback(&device.fallback_key())
    });
    stack.ghost(&over_http).await.upload(&uploads[0]).await.ok();
    stack.ghost(&over_grpc).await;
    stack.server.grpc.upload(&uploads[1]).await.unwrap();
    // This also empties Synapse's queue: a failed transaction would make it drop later messages.
    for device in [&over_http, &over_grpc] {
        stack.deliver("org.example.ping", device, &json!({})).await;
        assert_eq!(stack.bridge.last(FALLBACKS, device), Some(json!([SIGNED_CURVE25519])));
    }

    stack.server.process.stop(Signal::SIGTERM).await.assert_success();
    for (device, upload) in [&over_http, &over_grpc].into_iter().zip(&uploads) {
        assert_eq!(stack.alice.claim_key(device).await.as_ref(), Some(&upload.fallback_keys[0]));
    }

    stack.server = stack.server.start_again().await;
    stack.synapse.await_recovery().await;
    for (device, upload) in [&mut over_http, &mut over_grpc].into_iter().zip(&uploads) {
        stack.assert_olm_works(device, &upload.fallback_keys[0]).await;
        assert_eq!(stack.bridge.last(FALLBACKS, device), Some(json!([])));
        assert_eq!(stack.alice.claim_key(device).await.as_ref(), Some(&upload.one_time_keys[0]));
    }
}

#[tokio::test]
#[ignore = "needs Synapse: run scripts/test"]
async fn a_bridge_that_was_down_gets_every_to_device_message_once_and_in_order() {
    let deployment = Deployment::for_homeserver(crate::BINARY, Backend::Embedded).await;
    let (synapse, port) = (Synapse::start(&deployment).await, free_port());
    let mut stack = Stack::around(&deployment, synapse, Bridge::start_on(port).await).await;
    let (device, ..) = stack.stocked("bob", 5).await;
    stack.deliver("org.example.ping", &device, &json!({})).await;

    stack.bridge.stop().await;
    let sent = Vec::from_iter((0..30).map(|number| json!({"number": number})));
    for content in &sent {
        let to = (&*device.user_id, &*device.device_id);
        stack.alice.send_to_device("org.example.numbered", to, content).await;
    }
    stack.alice.claim_key(&device).await.unwrap();
    eventually("keywell to find the bridge down", async || {
        let listing = deployment.operate(&["transactions", "list"]).await;
        listing.stdout.to_lowercase().contains("connect").then_some(())
    })
    .await;

    stack.bridge = Bridge::start_on(port).await;
    stack.deliver("org.example.ping", &device, &json!({"last": true})).await;
    let mut events = stack.bridge.all(TO_DEVICE);
    events.retain(|event| event["type"] == "org.example.numbered");
    assert_eq!(
        Vec::from_iter(events.iter().map(|event| &event["content"])),
        Vec::<&Value>::from_iter(&sent)
    );
    stack.bridge.await_count(&device, 4).await;
}

#[tokio::test]
#[ignore = "needs Synapse: run scripts/test"]
async fn room_keys_arrive_as_soon_as_keywell_is_back_though_synapse_was_backing_off() {
    let mut stack = Stack::start(Backend::Embedded).await;
    let (device, ..) = stack.stocked("bob", 5).await;
    stack.deliver("org.example.ping", &device, &json!({})).await;
    stack.server.process.stop(Signal::SIGTERM).await.assert_success();
    let to = (&*device.user_id, &*device.device_id);
    stack.alice.send_to_device("org.example.lost", to, &json!({})).await;
    // Synapse tries again after 2, 6, 14 and 30 s.
    tokio::time::sleep(std::time::Duration::from_secs(15)).await;

    stack.server = stack.server.start_again().await;
    stack.synapse.await_recovery().await;
    // Synapse names the task of a retry that a ping has forced `retry`, and its own `as-recoverer`.
    let log = stack.synapse.process.stderr();
    let recovery = log.lines().rfind(|line| line.contains("Successfully recovered")).unwrap();
    assert!(recovery.contains(" retry-"), "{recovery}");
    for number in 0..6 {
        stack.deliver("m.room_key", &device, &json!({"number": number})).await;
    }
}
