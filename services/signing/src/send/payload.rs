//! The `m.send_key` payload, in which private send keys travel.

use ed25519_dalek::SigningKey;
use keywell_keys::Result;
use keywell_proto::v1;
use serde_json::{Value, json};

use super::held::{MAX_BYTES_AFTER_IMPORT, MAX_KEYS_A_ROOM, Origin, check_event_id, too_large};
use crate::{Signing, ids::is_server_name, json, malformed};

const MAX_KEY_ID_BYTES: usize = 255;

impl Signing {
    pub(super) async fn export(&self, request: v1::ExportSendKeysRequest) -> Result<String> {
        let (_call, published) =
            (self.admit(request.key_ids.len())?, request.published.unwrap_or_default());
        if request.key_ids.is_empty() {
            return Err(malformed("`key_ids` is empty"));
        }
        let keys = self.send_keys(&published, &request.key_ids).await?;
        let keys = Value::from_iter(
            request.key_ids.into_iter().zip(keys.iter().map(|key| json::encode(key.as_bytes()))),
        );
        let content = json!({"room_id": published.room_id, "event_id": published.event_id, "keys": keys, "servers": request.servers});
        Ok(json!({"type": "m.send_key", "content": content}).to_string())
    }

    pub(super) async fn import(&self, payload: &str) -> Result<v1::PublishedSendKeys> {
        let payload = json::parse(payload)?;
        let [room_id, event_id] = ["room_id", "event_id"]
            .map(|field| payload["content"][field].as_str().unwrap_or_default());
        let keys = payload["content"]["keys"]
            .as_object()
            .filter(|keys| !keys.is_empty() && payload["type"] == "m.send_key");
        let keys = keys.ok_or_else(|| {
            malformed("The payload needs the type m.send_key, and `content.keys`")
        })?;
        check_event_id(event_id)?;
        // They are only hints, so a bad one costs nobody the keys.
        let servers = payload["content"]["servers"].as_array().into_iter().flatten();
        let servers = servers
            .filter_map(|it| it.as_str().filter(|it| is_server_name(it)))
            .map(String::from)
            .collect();
        let origin = Origin { event_id: event_id.into(), servers };
        if keys.len() * json::to_text(&origin)?.len() > MAX_BYTES_AFTER_IMPORT {
            return Err(too_large());
        }
        let keys = keys.iter().map(|(id, seed)| {
            let seed = seed
                .as_str()
                .and_then(json::decode)
                .filter(|_| id.starts_with("ed25519:") && id.len() <= MAX_KEY_ID_BYTES);
            let seed = seed.ok_or_else(|| {
                malformed("Each key must be `ed25519:<ID>` with a seed of 32 bytes in base64")
            })?;
            Ok((id.clone(), SigningKey::from_bytes(&seed)))
        });
        let content = self
            .hold(room_id, keys.take(MAX_KEYS_A_ROOM + 1).collect::<Result<_>>()?, Some(origin))
            .await?;
        Ok(v1::PublishedSendKeys {
            room_id: room_id.into(),
            event_id: event_id.into(),
            content_json: json::to_text(&content)?,
        })
    }
}
