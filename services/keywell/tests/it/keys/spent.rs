//! A key that may have left never comes back as a one-time key, whatever happens to its device.

use keywell_proto::v1;
use keywell_testkit::{Backend, Deployment, Device, Key, Server, Signal, Upload, on_both_stores};
use serde_json::json;

use crate::{BINARY, add_fallback, serve, stocked};

on_both_stores!(
    an_old_identitys_upload_brings_no_spent_key_back,
    a_value_that_may_have_left_is_refused_in_every_guise_after_every_removal,
    a_fallback_key_is_accepted_and_not_stored_as_a_one_time_key,
    a_dropped_fallback_key_returns_with_its_mark_of_use,
    the_memory_outlives_a_restore_and_then_a_new_identity,
);

#[derive(Clone, Copy, Debug)]
enum Transport {
    Http,
    Grpc,
}

const TRANSPORTS: [Transport; 2] = [Transport::Http, Transport::Grpc];

impl Transport {
    /// Returns how many one-time keys the device then holds, of all algorithms.
    async fn upload(self, server: &Server, upload: &Upload) -> u64 {
        match self {
            Self::Http => {
                let answer = server.http.upload(upload).await.ok();
                let counts = answer["one_time_key_counts"].as_object().unwrap().values();
                counts.map(|count| count.as_u64().unwrap()).sum()
            }
            Self::Grpc => {
                let counts = server.grpc.upload(upload).await.unwrap().one_time_keys;
                counts.into_values().map(u64::from).sum()
            }
        }
    }

    async fn claim(self, server: &Server, device: &Device) -> Vec<Key> {
        match self {
            Self::Http => server.http.claim_keys(device, 1).await,
            Self::Grpc => server.grpc.claim_keys(device, 1).await,
        }
    }
}

/// A key's value as one-time keys of `device`: under other IDs, algorithms and spellings.
pub fn guises(device: &Device, key: &Key) -> Vec<Key> {
    let value = key.value["key"].as_str().unwrap();
    let signed = |id, object| Key::new(&format!("signed_curve25519:{id}"), device.sign(object));
    vec![
        signed("plain", json!({"key": value})),
        signed("padded", json!({"key": format!("{value}=")})),
        signed("flagged", json!({"key": value, "fallback": true, "more": 1})),
        Key::new("curve25519:bare", value),
        Key::new("other:padded", format!("{value}=")),
    ]
}

async fn an_old_identitys_upload_brings_no_spent_key_back(backend: Backend) {
    let server = serve(backend, &[]).await;
    for transport in TRANSPORTS {
        let [mut old, mut new] = [(); 2].map(|()| Device::ghost(&format!("{transport:?}")));
        let keys = old.one_time_keys(2);
        let first = old.upload().keys(&keys);
        transport.upload(&server, &first).await;
        assert_eq!(transport.claim(&server, &old).await, keys[..1]);
        transport.upload(&server, &new.upload().keys(&new.one_time_keys(3))).await;

        assert_eq!(transport.upload(&server, &first).await, 1);
        assert_eq!(transport.claim(&server, &old).await, keys[1..]);
        assert_eq!(transport.claim(&server, &old).await, []);
    }
}

async fn a_value_that_may_have_left_is_refused_in_every_guise_after_every_removal(
    backend: Backend,
) {
    let server = serve(backend, &[]).await;
    let removals = ["none", "reset", "device", "user", "identity", "both"];
    for (removal, transport) in removals.into_iter().flat_map(|it| TRANSPORTS.map(|by| (it, by))) {
        let name = format!("{removal}{transport:?}");
        let (mut device, keys) = stocked(&server, &name, 2).await;
        let mut left = transport.claim(&server, &device).await;
        assert_eq!(left, keys[..1]);
        for _ in 0..7 {
            left.push(add_fallback(&server, &mut device).await);
        }
        let (mut grpc, user_id) = (server.grpc.client(), device.user_id.clone());
        match removal {
            "reset" => {
                let request = v1::ResetKeysRequest { device: Some(device.message()) };
                grpc.reset_keys(request).await.unwrap();
            }
            "device" | "both" => assert!(server.grpc.delete_device(&device).await),
            "user" => _ = grpc.delete_user(v1::DeleteUserRequest { user_id }).await.unwrap(),
            _ => {}
        }
        if matches!(removal, "identity" | "both") {
            device = Device::ghost(&name);
        }

        let held = transport.upload(&server, &device.upload()).await;
        assert_eq!(held, u64::from(removal == "none"));
        for key in [&left[0], &left[1], &left[7]] {
            let again = device.top_up().keys(&guises(&device, key));
            assert_eq!(transport.upload(&server, &again).await, held, "{name}: {key:?}");
        }
        let as_fallback = guises(&device, &left[0]).remove(0);
        transport.upload(&server, &device.top_up().fallback(&as_fallback)).await;
        assert!(!server.grpc.claim_keys(&device, 5).await.contains(&as_fallback), "{name}");
    }
}

async fn a_fallback_key_is_accepted_and_not_stored_as_a_one_time_key(backend: Backend) {
    let server = serve(backend, &[]).await;
    for transport in TRANSPORTS {
        let (mut device, _) = stocked(&server, &format!("{transport:?}"), 0).await;
        let (fallback, fresh) = (add_fallback(&server, &mut device).await, device.one_time_key());
        let upload = device.top_up().keys(&guises(&device, &fallback)).keys([&fresh]);

        assert_eq!(transport.upload(&server, &upload).await, 1);
        assert_eq!(transport.claim(&server, &device).await, [fresh]);
        assert_eq!(transport.claim(&server, &device).await, [fallback]);
    }
}

async fn a_dropped_fallback_key_returns_with_its_mark_of_use(backend: Backend) {
    let server = serve(backend, &[]).await;
    let (mut device, _) = stocked(&server, "alice", 0).await;
    let fallback = add_fallback(&server, &mut device).await;
    for unused in [1, 0] {
        assert!(server.grpc.delete_device(&device).await);
        let counts = server.grpc.upload(&device.upload().fallback(&fallback)).await.unwrap();
        assert_eq!(counts.unused_fallback_algorithms.len(), unused);
        assert_eq!(server.http.claim_key(&device).await.as_ref(), Some(&fallback));
    }
}

async fn the_memory_outlives_a_restore_and_then_a_new_identity(backend: Backend) {
    let deployment = Deployment::new(BINARY, backend).await;
    let mut server = deployment.serve(&[]).await;
    let (old, keys) = stocked(&server, "alice", 3).await;
    assert_eq!(server.http.claim_keys(&old, 1).await, keys[..1]);
    server.process.stop(Signal::SIGTERM).await.assert_success();

    let server = deployment.serve(&["--restore-epoch", "1"]).await;
    stocked(&server, "alice", 1).await;
    assert_eq!(server.http.upload(&old.upload().keys(&keys)).await.count(), 0);
}
