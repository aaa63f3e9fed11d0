//! An event's numbers, size and depth, with the results that Synapse gives.

use keywell_proto::v1::{self, Validity::*};
use keywell_testkit::Backend;
use serde_json::{Value, json};

use super::{
    events::with_ann, member, message, send_keys::SendKey, serve, sign, texts, try_sign, verify,
    with,
};

/// The event's text, with `spelt` in the place of the string `HERE`.
fn spelling(event: &Value, spelt: &str) -> String {
    event.to_string().replace(r#""HERE""#, spelt)
}

fn nested(levels: usize) -> String {
    "[".repeat(levels) + &"]".repeat(levels)
}

#[tokio::test]
async fn a_number_is_signed_as_it_was_given_or_refused() {
    let (server, ann) = with_ann().await;
    let event = with(&message(&ann.key_user_id), "/content/number", "HERE");
    for spelt in ["4503599627370497.5", "1e-400", "1.0000000000000000001", "9007199254740992"] {
        let refusal = try_sign(&server, spelling(&event, spelt)).await.unwrap_err();
        assert!(refusal.contains(spelt), "{refusal}");
    }
    for (spelt, value) in [("9007199254740991.0", (1_i64 << 53) - 1), ("25e1", 250), ("-0", 0)] {
        let signed = try_sign(&server, spelling(&event, spelt)).await.unwrap();
        assert_eq!(signed["content"]["number"], value);
    }
    let aged = with(&message(&ann.key_user_id), "/unsigned", json!({"age": 1.5, "other": [1]}));
    assert_eq!(sign(&server, &aged).await["unsigned"], aged["unsigned"]);
}

#[tokio::test]
async fn send_keys_change_no_number_either() {
    let server = serve(Backend::Embedded).await;
    let key = SendKey::create(&server, "$keys", "").await;
    let event = with(&message("@out:remote.example"), "/auth_events", ["$keys"]);
    let request = v1::SignWithSendKeyRequest {
        published: Some(key.event.clone()),
        key_id: key.key_id,
        events_json: texts(&[spelling(&with(&event, "/content/number", "HERE"), "1e-400")]),
    };
    let answer = server.grpc.send_keys().sign_with_send_key(request).await.unwrap().into_inner();
    assert!(answer.results[0].error.as_ref().unwrap().message.contains("1e-400"));
    let content_json = r#"{"kept": 4503599627370497.5}"#.into();
    let request = v1::CreateSendKeyRequest { room_id: key.event.room_id, content_json };
    let refusal = server.grpc.send_keys().create_send_key(request).await.unwrap_err();
    assert!(refusal.message().contains("4503599627370497.5"));
}

#[tokio::test]
async fn an_event_may_have_65536_bytes_with_what_synapse_keeps_of_unsigned() {
    let (server, ann) = with_ann().await;
    let join = member(&ann.key_user_id, &ann.key_user_id, "join");
    let padded = |bytes: usize| with(&join, "/content/padding", "x".repeat(bytes));
    let least = with(&sign(&server, &padded(0)).await, "/unsigned", json!({})).to_string().len();
    let largest = sign(&server, &padded(65_536 - least)).await;
    assert!(try_sign(&server, padded(65_537 - least)).await.unwrap_err().contains("65537"));
    let changed =
        [14, 15].map(|more| with(&largest, "/content/padding", "y".repeat(65_536 - least + more)));
    assert_eq!(verify(&server, &changed).await, [Redact, Malformed]);
    let cases = [
        (json!({}), Valid),
        (json!({"age": 1, "prev_content": "x".repeat(600_000), "invite_room_state": null}), Valid),
        (json!({"invite_room_state": []}), Malformed),
        (json!({"knock_room_state": []}), Malformed),
    ];
    for (unsigned, validity) in cases {
        assert_eq!(verify(&server, &[with(&largest, "/unsigned", unsigned)]).await, [validity]);
    }
}

#[tokio::test]
async fn only_what_synapse_keeps_of_unsigned_must_be_canonical_and_shallow() {
    let (server, ann) = with_ann().await;
    let join = sign(&server, &member(&ann.key_user_id, &ann.key_user_id, "join")).await;
    let message = sign(&server, &message(&ann.key_user_id)).await;
    for odd in ["0.5", "1e999", "9007199254740992", r#""\ud800""#, &nested(125), &nested(900)] {
        let events =
            [(&join, "age"), (&message, "invite_room_state"), (&join, "invite_room_state")].map(
                |(event, name)| spelling(&with(event, "/unsigned", json!({name: ["HERE"]})), odd),
            );
        assert_eq!(verify(&server, &events).await, [Valid, Valid, Malformed], "{odd}");
    }
    let deep = with(&message, "/unsigned", json!({"age": "HERE"}));
    assert_eq!(verify(&server, &[spelling(&deep, &nested(100_000))]).await, [Malformed]);
}

#[tokio::test]
async fn an_event_may_have_127_levels_and_a_time_before_1970() {
    let (server, ann) = with_ann().await;
    let event =
        with(&with(&message(&ann.key_user_id), "/origin_server_ts", -1), "/content/a", "HERE");
    let deepest = try_sign(&server, spelling(&event, &nested(125))).await.unwrap();
    let deeper = spelling(&with(&deepest, "/content/a", "HERE"), &nested(126));
    assert_eq!(verify(&server, &[deepest.to_string(), deeper]).await, [Valid, Malformed]);
}
