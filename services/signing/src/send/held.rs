//! The private send keys of each room.

use ed25519_dalek::SigningKey;
use keywell_domain::Rejection;
use keywell_keys::{Error, Result};
use keywell_proto::v1;
use keywell_store::Register;
use rand::distr::{Alphanumeric, SampleString};
use ruma_common::{EventId, ID_MAX_BYTES, RoomId};
use serde::{Deserialize, Serialize};

use super::version;
use crate::{
    Signing,
    event::Event,
    event_result,
    json::{self, Numbers, Object},
    keyring::{Sealed, new_key},
    malformed,
    sealer::Sealer,
    shelf::SEND_KEYS,
};

pub const MAX_KEYS_A_ROOM: usize = 256;
/// Imports stop short of that, so that no payload can block a rotation.
const MAX_KEYS_AFTER_IMPORT: usize = 192;
/// Likewise, of the store's 1 MiB.
pub const MAX_BYTES_AFTER_IMPORT: usize = 768 << 10;

/// A key ID can be used again for another key, so the public key tells them apart.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Held {
    key_id: String,
    public: String,
    sealed: Sealed,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    origin: Option<Origin>,
}

/// What an imported key's payload said of how to use it.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Origin {
    pub event_id: String,
    pub servers: Vec<String>,
}

impl Held {
    fn add_to(&self, held: &mut Vec<Self>) {
        let is_same = |it: &&mut Self| (&it.key_id, &it.public) == (&self.key_id, &self.public);
        let Some(same) = held.iter_mut().find(is_same) else { return held.push(self.clone()) };
        if let Some(Origin { event_id, servers }) = self.origin.clone() {
            let before = same.origin.take().unwrap_or_default();
            let servers = if servers.is_empty() { before.servers } else { servers };
            same.origin = Some(Origin { event_id, servers });
        }
    }
}

fn register_of(room_id: &str) -> Result<Register<Vec<Held>>> {
    let room_id = <&RoomId>::try_from(room_id)
        .map_err(|_| Rejection::InvalidId("`room_id` is not a room ID".into()))?;
    Ok(Register::new(SEND_KEYS).sparse().at(room_id))
}

pub fn check_event_id(event_id: &str) -> Result<()> {
    // ruma bounds only the IDs that name a server.
    if event_id.len() > ID_MAX_BYTES || <&EventId>::try_from(event_id).is_err() {
        return Err(Rejection::InvalidId("`event_id` is not an event ID".into()).into());
    }
    Ok(())
}

pub fn too_large() -> Error {
    let problem = "The room's send keys would take over 768 KiB with their `servers`: retire some";
    Rejection::TooLarge(problem.into()).into()
}

fn content(text: &str) -> Result<Object> {
    if text.is_empty() { Ok(Object::new()) } else { json::parse_object(text, Numbers::ToSign) }
}

/// In the one spelling that is stored.
fn public_key(content: &Object, key_id: &str) -> Option<String> {
    json::text(content, &[key_id]).and_then(json::decode::<32>).map(json::encode)
}

impl Signing {
    /// Returns the new key's ID, and the content that has it.
    pub(super) async fn add_send_key(
        &self,
        room_id: &str,
        current: &str,
        replacing: Option<&str>,
    ) -> Result<(String, String)> {
        let mut content = content(current)?;
        if let Some(old) = replacing.filter(|old| content.remove(*old).is_none()) {
            return Err(Error::NotFound(format!("The content has no key {old:?}")));
        }
        let key_id = format!("ed25519:{}", Alphanumeric.sample_string(&mut rand::rng(), 12));
        content.extend(self.hold(room_id, vec![(key_id.clone(), new_key())], None).await?);
        Ok((key_id, json::to_text(&content)?))
    }

    pub(super) async fn forget_send_key(
        &self,
        request: &v1::RetireSendKeyRequest,
    ) -> Result<v1::RetireSendKeyResponse> {
        let (_call, mut content, mut was_held) =
            (self.admit(1)?, content(&request.content_json)?, false);
        let public = public_key(&content, &request.key_id);
        content.remove(&request.key_id);
        let is_named = |key: &mut Held| {
            key.key_id == request.key_id && public.as_ref().is_none_or(|it| *it == key.public)
        };
        let forget = |held: &mut Vec<Held>| {
            was_held |= held.extract_if(.., is_named).count() > 0;
            Ok(())
        };
        self.shelf.update(&register_of(&request.room_id)?, forget).await?;
        Ok(v1::RetireSendKeyResponse { content_json: json::to_text(&content)?, was_held })
    }

    pub(super) async fn held_send_keys(&self, room_id: &str) -> Result<Vec<v1::HeldSendKey>> {
        let held: Vec<Held> = self.shelf.read(&register_of(room_id)?).await?;
        Ok(held
            .into_iter()
            .map(|Held { key_id, public, origin, .. }| {
                let Origin { event_id, servers } = origin.unwrap_or_default();
                v1::HeldSendKey { key_id, public_key: public, event_id, servers }
            })
            .collect())
    }

    pub(super) async fn sign_externally(
        &self,
        request: v1::SignWithSendKeyRequest,
    ) -> Result<Vec<v1::EventResult>> {
        let (call, published) =
            (self.admit(request.events_json.len())?, request.published.unwrap_or_default());
        let key =
            self.send_keys(&published, std::slice::from_ref(&request.key_id)).await?.swap_remove(0);
        let sign = move |text: String| {
            let mut event = Event::to_sign(&text, version(false))?;
            if event.text(&["room_id"]) != Some(&published.room_id)
                || !event.ids("auth_events").any(|id| id == published.event_id)
            {
                return Err(malformed(
                    "The event must be of the key's room, with the key's event among its `auth_events`",
                ));
            }
            if event.is_send_key_event() || event.text(&["type"]) == version(true).send_key_type {
                return Err(malformed("A send key may not change send keys"));
            }
            event.hash()?;
            let signed_text = event.signed_text()?;
            json::add_signature(
                &mut event.object,
                [&published.event_id, &request.key_id],
                &key,
                &signed_text,
            )?;
            event.into_signed(&signed_text)
        };
        call.compute(request.events_json, move |text| event_result(sign(text))).await
    }

    /// Returns the content that would publish these keys.
    pub(super) async fn hold(
        &self,
        room_id: &str,
        keys: Vec<(String, SigningKey)>,
        origin: Option<Origin>,
    ) -> Result<Object> {
        let (_call, register) = (self.admit(1)?, register_of(room_id)?);
        let sealer = Sealer::new(self);
        let mut sealed_keys = Vec::new();
        for (key_id, key) in keys {
            let sealed = sealer.seal(&key, &register.full_name()).await?;
            sealed_keys.push(Held {
                key_id,
                public: json::encode(key.verifying_key()),
                sealed,
                origin: origin.clone(),
            });
        }
        let limit = if origin.is_some() { MAX_KEYS_AFTER_IMPORT } else { MAX_KEYS_A_ROOM };
        let add = |held: &mut Vec<Held>| {
            sealed_keys.iter().for_each(|key| key.add_to(held));
            if origin.is_some() && json::to_text(held)?.len() > MAX_BYTES_AFTER_IMPORT {
                return Err(too_large());
            }
            let problem = format!("The room would hold over {limit} send keys: retire some");
            (held.len() <= limit).then_some(()).ok_or_else(|| crate::too_large(problem))
        };
        self.shelf.update(&register, add).await?;
        Ok(sealed_keys.into_iter().map(|key| (key.key_id, key.public.into())).collect())
    }

    /// The private halves of exactly the keys that were published under these IDs.
    pub(super) async fn send_keys(
        &self,
        published: &v1::PublishedSendKeys,
        key_ids: &[String],
    ) -> Result<Vec<SigningKey>> {
        let (register, content) =
            (register_of(&published.room_id)?, content(&published.content_json)?);
        check_event_id(&published.event_id)?;
        let held: Vec<Held> = self.shelf.read(&register).await?;
        let sealer = Sealer::new(self);
        let mut keys = Vec::new();
        for key_id in key_ids {
            let public = public_key(&content, key_id);
            let key = held
                .iter()
                .find(|key| key.key_id == *key_id && Some(&key.public) == public.as_ref());
            let missing = || {
                Error::NotFound(format!(
                    "keywell holds no private key for that content's {key_id:?}"
                ))
            };
            keys.push(sealer.open(&key.ok_or_else(missing)?.sealed, &register.full_name()).await?);
        }
        Ok(keys)
    }
}
