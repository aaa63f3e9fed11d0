//! Asks for keys of devices that the count feed doesn't have.
//!
//! A to-device message through the homeserver would bring the count too, but Synapse can lose
//! another sender's message that it stores at the same moment.

use std::sync::Arc;

use keywell_domain::DeviceRef;
use keywell_store::{Backoff, hash_of_user, now_ms};
use serde_json::json;

use crate::{
    Relay, Result, backlog,
    json::{body::UNSTABLE_COUNTS, letters::label_of},
    queue::{Batch, Item, Readers},
};

const POLL: Backoff = Backoff::millis(20, 2000);
/// Ten minutes, since a prompt that a full backlog has dropped is never delivered.
const MOST_POLLS: u32 = 300;

impl Relay {
    /// On every replica, since any may get the claim that finds such a device. Never returns.
    pub async fn prompt_keyless_devices(&self) {
        self.control.keys.homeserver_sync().prompt_with(|devices| self.prompt(devices)).await;
    }

    /// Returns once the bridge has it. Prompts that waited together would be joined, and grow stale.
    async fn prompt(&self, devices: Vec<DeviceRef>) -> Result<()> {
        let control = &self.control;
        let mut counts = json!({});
        for (user_id, device_id) in devices.iter().map(DeviceRef::ids) {
            counts[user_id][device_id] = json!({"signed_curve25519": 0});
        }
        let body = json!({UNSTABLE_COUNTS: counts}).to_string();
        control.store.check_room(body.len())?;
        let batch = Batch::unmarked(vec![backlog::transaction("", false, body.into())]);
        let end = control.backlog.append(batch).await?.map_or(0, |number| number + 1);
        if control.mailbox.is_on() {
            let letters = devices.iter().map(letter_to).collect();
            control.mailbox.store(&now_ms().to_string(), letters, Arc::new(())).await?;
        }
        for polls in 0..MOST_POLLS {
            if control.front.progress().await?.covers(&(0..end)) {
                break;
            }
            tokio::time::sleep(POLL.after(polls)).await;
        }
        Ok(())
    }
}

/// Workers hear no count of a device that keywell doesn't hold.
fn letter_to(device: &DeviceRef) -> Item {
    let (user_id, device_id) = device.ids();
    let message = json!({
        "type": "org.keywell.refill",
        "sender": user_id,
        "to_user_id": user_id,
        "to_device_id": device_id,
        "content": {},
    });
    let (key, body) = (hash_of_user(user_id), message.to_string().into());
    Item { number: 0, at_ms: now_ms(), key, label: label_of(1), body }
}
