//! Asks for keys of devices that the count feed doesn't have.
//!
//! A to-device message through the homeserver would bring the count too, but Synapse can lose
//! another sender's message that it stores at the same moment.

use std::sync::Arc;

use keywell_domain::DeviceRef;
use keywell_store::{hash_of_user, now_ms};
use serde_json::json;

use crate::{
    Relay, Result, backlog,
    json::{body::UNSTABLE_COUNTS, letters::label_of},
    queue::{Batch, Item},
};

impl Relay {
    /// On every replica, since any may get the claim that finds such a device. Never returns.
    pub async fn prompt_keyless_devices(&self) {
        self.control.keys.homeserver_sync().prompt_with(|devices| self.prompt(devices)).await;
    }

    async fn prompt(&self, devices: Vec<DeviceRef>) -> Result<()> {
        let control = &self.control;
        let mut counts = json!({});
        for (user_id, device_id) in devices.iter().map(DeviceRef::ids) {
            counts[user_id][device_id] = json!({"signed_curve25519": 0});
        }
        let body = json!({UNSTABLE_COUNTS: counts}).to_string();
        control.store.check_room(body.len())?;
        control
            .backlog
            .append(Batch::unmarked(vec![backlog::transaction("", false, body.into())]))
            .await?;
        if control.mailbox.is_on() {
            let letters = devices.iter().map(letter_to).collect();
            control.mailbox.store(&now_ms().to_string(), letters, Arc::new(())).await?;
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
