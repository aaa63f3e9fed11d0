//! A send key's life: made, given away, used, rotated and retired.

use keywell_proto::v1;
use keywell_testkit::{Backend, Server, Signal, on_both_stores};
use serde_json::{Value, json};
use tonic::{Code, Status};

use super::{message, outcomes, serve, serve_remote, texts, with};

const ROOM: &str = "!room:localhost";

on_both_stores!(
    a_key_is_made_given_away_rotated_and_retired,
    an_imported_key_keeps_its_event_and_its_servers
);

/// A key, and the event that has it.
#[derive(Clone)]
pub struct SendKey {
    pub key_id: String,
    pub event: v1::PublishedSendKeys,
}

impl SendKey {
    pub async fn create(server: &Server, event_id: &str, content_json: &str) -> Self {
        let request =
            v1::CreateSendKeyRequest { room_id: ROOM.into(), content_json: content_json.into() };
        let v1::CreateSendKeyResponse { key_id, content_json } =
            server.grpc.send_keys().create_send_key(request).await.unwrap().into_inner();
        Self {
            key_id,
            event: v1::PublishedSendKeys {
                room_id: ROOM.into(),
                event_id: event_id.into(),
                content_json,
            },
        }
    }

    pub async fn rotate(&self, server: &Server, event_id: &str) -> Self {
        let request = v1::RotateSendKeyRequest {
            room_id: ROOM.into(),
            content_json: self.event.content_json.clone(),
            key_id: self.key_id.clone(),
        };
        let v1::RotateSendKeyResponse { key_id, content_json } =
            server.grpc.send_keys().rotate_send_key(request).await.unwrap().into_inner();
        Self {
            key_id,
            event: v1::PublishedSendKeys {
                room_id: ROOM.into(),
                event_id: event_id.into(),
                content_json,
            },
        }
    }

    pub async fn sign(
        &self,
        server: &Server,
        event: &Value,
    ) -> Result<Result<Value, String>, Status> {
        let request = v1::SignWithSendKeyRequest {
            published: Some(self.event.clone()),
            key_id: self.key_id.clone(),
            events_json: texts(&[event]),
        };
        Ok(outcomes(
            server.grpc.send_keys().sign_with_send_key(request).await?.into_inner().results,
        )
        .remove(0))
    }

    pub async fn export(&self, server: &Server) -> Value {
        let request = v1::ExportSendKeysRequest {
            published: Some(self.event.clone()),
            key_ids: texts(&[&self.key_id]),
            servers: texts(&["localhost"]),
        };
        serde_json::from_str(
            &server
                .grpc
                .send_keys()
                .export_send_keys(request)
                .await
                .unwrap()
                .get_ref()
                .payload_json,
        )
        .unwrap()
    }

    pub fn content(&self) -> Value {
        serde_json::from_str(&self.event.content_json).unwrap()
    }
}

async fn a_key_is_made_given_away_rotated_and_retired(backend: Backend) {
    let (server, remote) = (serve(backend).await, serve_remote().await);
    let key = SendKey::create(&server, "$keys", r#"{"ed25519:other": "kept"}"#).await;
    let server = server.restart(Signal::SIGKILL).await;
    let event = with(&message("@out:remote.example"), "/auth_events", ["$keys"]);
    let signed = key.sign(&server, &event).await.unwrap().unwrap();
    assert_eq!(key.sign(&remote, &event).await.unwrap_err().code(), Code::NotFound);
    for (pointer, value) in [
        ("/auth_events", json!([])),
        ("/room_id", json!("!other:localhost")),
        ("/type", json!("m.room.send_key")),
    ] {
        assert!(
            key.sign(&server, &with(&event, pointer, value)).await.unwrap().is_err(),
            "{pointer}"
        );
    }

    let payload = key.export(&server).await;
    let content = json!({"room_id": ROOM, "event_id": "$keys", "keys": payload["content"]["keys"], "servers": ["localhost"]});
    assert_eq!(payload, json!({"type": "m.send_key", "content": content}));
    let import = async |payload: &Value| import(&remote, payload).await;
    let refusal =
        import(&with(&payload, "/content/keys/ed25519:short", "c2VjcmV0")).await.unwrap_err();
    assert!(refusal.code() == Code::InvalidArgument && !refusal.message().contains("c2VjcmV0"));
    let imported = SendKey { event: import(&payload).await.unwrap(), ..key.clone() };
    assert_eq!(imported.sign(&remote, &event).await.unwrap(), Ok(signed));

    let next = key.rotate(&server, "$keys2").await;
    assert_eq!(
        next.content(),
        json!({"ed25519:other": "kept", &next.key_id: next.content()[&next.key_id]})
    );
    assert!(key.sign(&server, &event).await.is_ok());
    for was_held in [true, false] {
        let request = v1::RetireSendKeyRequest {
            room_id: ROOM.into(),
            content_json: key.event.content_json.clone(),
            key_id: key.key_id.clone(),
        };
        let retired = server.grpc.send_keys().retire_send_key(request).await.unwrap().into_inner();
        assert_eq!(
            retired,
            v1::RetireSendKeyResponse {
                content_json: r#"{"ed25519:other":"kept"}"#.into(),
                was_held
            }
        );
    }
    assert_eq!(key.sign(&server, &event).await.unwrap_err().code(), Code::NotFound);
    let held = held(&server, ROOM).await;
    assert_eq!(Vec::from_iter(held.into_iter().map(|key| key.key_id)), [next.key_id]);
}

pub async fn import(server: &Server, payload: &Value) -> Result<v1::PublishedSendKeys, Status> {
    let request = v1::ImportSendKeysRequest { payload_json: payload.to_string() };
    Ok(server.grpc.send_keys().import_send_keys(request).await?.into_inner().published.unwrap())
}

pub async fn held(server: &Server, room_id: &str) -> Vec<v1::HeldSendKey> {
    let request = v1::ListSendKeysRequest { room_id: room_id.into() };
    server.grpc.send_keys().list_send_keys(request).await.unwrap().into_inner().keys
}

pub fn payload(room_id: &str, event_id: &str, servers: Value) -> Value {
    let keys = json!({"ed25519:given": "A".repeat(43)});
    let content =
        json!({"room_id": room_id, "event_id": event_id, "keys": keys, "servers": servers});
    json!({"type": "m.send_key", "content": content})
}

async fn an_imported_key_keeps_its_event_and_its_servers(backend: Backend) {
    let server = serve(backend).await;
    SendKey::create(&server, "$own", "").await;
    import(&server, &payload(ROOM, "$first", json!(["b.example", "a.example"]))).await.unwrap();
    let server = server.restart(Signal::SIGKILL).await;
    let listed = async || {
        let keys = held(&server, ROOM).await.into_iter();
        Value::from_iter(keys.map(|key| json!([key.event_id, key.servers])))
    };
    assert_eq!(listed().await, json!([["", []], ["$first", ["b.example", "a.example"]]]));
    import(&server, &payload(ROOM, "$second", json!([null, "no server", "c.example"])))
        .await
        .unwrap();
    import(&server, &payload(ROOM, "$third", Value::Null)).await.unwrap();

    let many = json!(vec!["a-server.example"; 25_000]);
    let second_key = "/content/keys/ed25519:more";
    let refused = with(&payload(ROOM, "$bad", many), second_key, "A".repeat(43));
    let refusal = import(&server, &refused).await.unwrap_err();
    assert!(refusal.code() == Code::InvalidArgument && refusal.message().contains("servers"));
    assert_eq!(listed().await, json!([["", []], ["$third", ["c.example"]]]));
}
