//! Counts and transactions on their way to the bridge.

mod counts;
mod cursors;
mod failover;
mod log;
mod operator;
mod silent_writes;
mod watch;

use keywell_testkit::{Backend, Bridge, Deployment, Key, Server, Upload};
use serde_json::{Value, json};

const TO_DEVICE: &str = "de.sorunome.msc2409.to_device";
/// For tests that wait for a killed holder's lease. A busy cluster can make a live one lose it too.
const SHORT_LEASE: &str = "--delivery-lease=2s";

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
