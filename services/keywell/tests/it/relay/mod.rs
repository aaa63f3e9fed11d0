//! Counts and transactions on their way to the bridge.

mod bounds;
mod counts;
mod crashes;
pub mod cursors;
mod failover;
mod groups;
mod healing;
mod log;
mod operator;
mod overload;
mod reminders;
mod restarts;
mod set_aside;
mod silent_writes;
mod splitting;
pub mod watch;

use keywell_testkit::{Backend, Bridge, Deployment, Key, Received, Server, Upload, json_answer};
use serde_json::{Value, json};

const TO_DEVICE: &str = "de.sorunome.msc2409.to_device";
/// For tests that wait for a killed holder's lease. A busy cluster can make a live one lose it too.
const SHORT_LEASE: &str = "--delivery-lease=2s";
/// For tests that wait for the bridge to go quiet.
const NO_REMINDERS: &str = "--low-key-threshold=0";

async fn serve_bridge(backend: Backend, flags: &[&str]) -> (Deployment, Server, Bridge) {
    let (deployment, bridge) =
        (Deployment::new(crate::BINARY, backend).await, Bridge::start().await);
    let lease = if flags.contains(&SHORT_LEASE) { &[][..] } else { &["--delivery-lease=30s"] };
    let server = deployment.serve(&[&[&*bridge.flag()], lease, flags].concat()).await;
    (deployment, server, bridge)
}

fn event(id: impl std::fmt::Display) -> Value {
    json!({"event_id": format!("${id}"), "type": "m.room.message"})
}

/// A to-device message.
pub fn message(sender: &str, content: impl Into<Value>) -> Value {
    json!({"sender": sender, "to_user_id": "@_bridge_a:localhost", "to_device_id": "D", "content": content.into()})
}

fn is_poisoned(request: &Received) -> bool {
    request.body.windows(6).any(|text| text == b"poison")
}

/// Has the bridge answer `status` to whatever holds the word "poison".
pub fn refuse_poison(bridge: &Bridge, status: u16) {
    bridge.answer_with(move |request| async move {
        match is_poisoned(&request) {
            true => json_answer(status, r#"{"error": "can't digest it"}"#),
            false => json_answer(200, "{}"),
        }
    });
}

fn refuse_over(bridge: &Bridge, bytes: usize) {
    bridge.answer_with(move |request| async move {
        json_answer(if request.body.len() > bytes { 413 } else { 200 }, "{}")
    });
}

/// The body of each item that is set aside, by its ID.
async fn set_aside(deployment: &Deployment) -> Vec<(String, String)> {
    let listing = deployment.operate(&["transactions", "list", "--limit=1000"]).await.stdout;
    let mut items = Vec::new();
    for id in listing.split_whitespace().filter(|word| word.starts_with("aside-")) {
        // An item that was retried has its old ID in the place of the homeserver's.
        if listing.contains(&format!("\n{id} ")) {
            items.push((id.into(), deployment.operate(&["transactions", "show", id]).await.stdout));
        }
    }
    items
}

/// Sends a transaction, waits for the bridge to get it, and returns what it got. Everything that
/// was sent before has then been delivered too.
async fn relay(server: &Server, bridge: &Bridge, mut body: Value) -> Value {
    let marker = bridge.attempts().len().to_string();
    body["org.example.marker"] = json!(marker);
    server.http.transaction(&format!("marker-{marker}"), &body).await.ok();
    bridge.await_transaction(|body| body["org.example.marker"] == marker).await
}

/// Unsigned keys, which cost no signature to make or check.
fn plain_upload(number: usize, keys: usize) -> Upload {
    let device = keywell_proto::v1::Device {
        user_id: format!("@_bridge_{number}:localhost"),
        device_id: "GHOST".into(),
    };
    let keys = (0..keys).map(|key| Key::new(&format!("curve25519:{key}"), format!("key {key}")));
    Upload { device, one_time_keys: keys.collect(), ..Upload::default() }
}
