//! Each limit admits its own value, refuses one more, and names its flag. Memory is capped.

use keywell_testkit::{Device, Key, Reply, SIGNED_CURVE25519, Server};
use serde_json::{Value, json};

use crate::{serve_capped, stocked};

const USER: &str = "@_bridge_alice:localhost";

/// Checks a limit at its default, and at `custom` when set by its flag.
/// `send` makes a request of exactly the size that it is given.
async fn check_limit(
    flag: &str,
    [default, custom]: [usize; 2],
    (status, errcode): (u16, &str),
    send: impl AsyncFn(&Server, usize) -> Reply,
) {
    for (limit, flags) in [(default, &[][..]), (custom, &[flag, &custom.to_string()])] {
        let server = serve_capped(flags).await;
        send(&server, limit + 1).await.assert_error_naming(status, errcode, flag);
        send(&server, limit).await.ok();
    }
}

fn padded(start: &str, end: &str, length: usize) -> String {
    [start, &"x".repeat(length - start.len() - end.len()), end].concat()
}

async fn upload_keys(server: &Server, keys: &[Key]) -> Reply {
    server.http.upload(&Device::ghost("alice").top_up().keys(keys)).await
}

#[tokio::test]
async fn a_body_is_limited() {
    let server = serve_capped(&["--max-body-bytes", "2000"]).await;
    let body = |size| padded(r#"{"padding":""#, r#""}"#, size);
    for reply in
        [server.http.claim(body(2001)).await, server.http.upload_as(USER, "A", body(2001)).await]
    {
        reply.assert_error_naming(413, "M_TOO_LARGE", "--max-body-bytes");
    }
    server.http.claim(body(2000)).await.ok();
    server.http.upload_as(USER, "A", body(2000)).await.ok();
}

#[tokio::test]
async fn json_depth_is_limited_even_in_fields_that_are_skipped() {
    let nested =
        |depth: usize| format!(r#"{{"a":{}{}}}"#, "[".repeat(depth - 1), "]".repeat(depth - 1));
    let (flag, refusal) = ("--max-json-depth", (400, "M_BAD_JSON"));
    check_limit(flag, [128, 8], refusal, async |server, depth| {
        server.http.claim(nested(depth)).await
    })
    .await;
    check_limit(flag, [128, 8], refusal, async |server, depth| {
        server.http.upload_as(USER, "A", nested(depth)).await
    })
    .await;
}

#[tokio::test]
async fn the_devices_of_a_claim_are_limited() {
    check_limit("--max-claim-devices", [50_000, 3], (413, "M_TOO_LARGE"), async |server, count| {
        let devices = (0..count).map(|index| (index.to_string(), json!([SIGNED_CURVE25519])));
        server.http.claim(json!({USER: Value::from_iter(devices)})).await
    })
    .await;
}

#[tokio::test]
async fn a_key_is_limited() {
    check_limit("--max-key-bytes", [4096, 300], (400, "M_TOO_LARGE"), async |server, size| {
        upload_keys(server, &[Key::new("bare:1", "x".repeat(size - r#""""#.len()))]).await
    })
    .await;
}

#[tokio::test]
async fn a_key_id_is_limited() {
    check_limit("--max-key-id-bytes", [255, 30], (400, "M_TOO_LARGE"), async |server, size| {
        upload_keys(server, &[Key::new(&padded("bare:", "", size), "key")]).await
    })
    .await;
}

#[tokio::test]
async fn a_user_id_is_limited() {
    check_limit("--max-user-id-bytes", [255, 30], (400, "M_TOO_LARGE"), async |server, size| {
        server.http.upload_as(&padded("@_bridge_", ":localhost", size), "A", "{}").await
    })
    .await;
}

#[tokio::test]
async fn a_device_id_is_limited() {
    check_limit("--max-device-id-bytes", [512, 30], (400, "M_TOO_LARGE"), async |server, size| {
        server.http.upload_as(USER, &"x".repeat(size), "{}").await
    })
    .await;
}

#[tokio::test]
async fn the_keys_of_a_device_are_limited() {
    check_limit(
        "--max-keys-per-device",
        [500, 5000],
        (400, "M_TOO_LARGE"),
        async |server, count| {
            let key = |index: usize| Key::new(&format!("bare:{index}"), format!("key {index}"));
            upload_keys(server, &Vec::from_iter((0..count).map(key))).await
        },
    )
    .await;
}

#[tokio::test]
async fn a_device_has_at_most_eight_algorithms() {
    let server = serve_capped(&[]).await;
    let keys =
        Vec::from_iter((0..9).map(|n| Key::new(&format!("algorithm{n}:1"), format!("key {n}"))));
    upload_keys(&server, &keys[..8]).await.ok();
    upload_keys(&server, &keys[8..]).await.assert_error_naming(400, "M_TOO_LARGE", "algorithms");
}

#[tokio::test]
async fn a_claim_for_too_many_keys_gets_as_many_as_allowed() {
    for (limit, flags) in [(100, &[][..]), (3, &["--max-claim-keys", "3"])] {
        let server = serve_capped(flags).await;
        let (device, _) = stocked(&server, "alice", 2 * limit + 1).await;
        assert_eq!(server.http.claim_keys(&device, 1000).await.len(), limit);
        assert_eq!(server.grpc.claim_keys(&device, u32::MAX).await.len(), limit);
        assert_eq!(server.http.count(&device).await, 1);
    }
}
