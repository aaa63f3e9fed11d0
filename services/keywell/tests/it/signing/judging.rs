//! Each rule of MSC4047, kept and broken.

use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
use ed25519_dalek::{Signer, SigningKey};
use keywell_proto::v1::{self, Verdict, Verdict::*};
use keywell_testkit::{Backend, Server};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{malformed_like, member, message, pdu, send_keys::SendKey, serve, texts, with};

pub const ADMIN: &str = "@admin:localhost";
pub const OUTSIDER: &str = "@out:remote.example";
const UNSTABLE: &str = "org.matrix.msc4047.send_key";

pub struct Room {
    server: Server,
    key: SendKey,
    known: Vec<v1::KnownEvent>,
    pub current: Vec<&'static str>,
    stable_names: bool,
}

pub fn state(kind: &str, content: Value) -> Value {
    with(&pdu(ADMIN, kind, content), "/state_key", "")
}

/// With a content hash, as its own server would send it.
pub fn hashed(event: &Value, more_auth_events: &[&str]) -> Value {
    let event = with(event, "/auth_events", [&["$create", "$levels"], more_auth_events].concat());
    let hash = STANDARD_NO_PAD.encode(Sha256::digest(event.to_string()));
    with(&with(&event, "/hashes", json!({"sha256": hash})), "/signatures", json!({}))
}

impl Room {
    pub async fn new() -> Self {
        let server = serve(Backend::Embedded).await;
        let key = SendKey::create(&server, "$keys", "").await;
        let current = vec!["$create", "$levels", "$admin", "$keys"];
        let mut room = Self { server, key, known: Vec::new(), current, stable_names: false };
        room.add("$create", &state("m.room.create", json!({"room_version": "org.matrix.msc4047"})));
        room.add("$levels", &state("m.room.power_levels", json!({"users": {ADMIN: 100}})));
        room.add("$admin", &member(ADMIN, ADMIN, "join"));
        room.add("$keys", &state(UNSTABLE, room.key.content()));
        for membership in ["ban", "leave", "invite"] {
            room.add(&format!("${membership}"), &member(ADMIN, OUTSIDER, membership));
        }
        room
    }

    pub fn add(&mut self, id: &str, event: &Value) {
        self.known.retain(|known| known.event_id != id);
        self.known.push(v1::KnownEvent {
            event_id: id.into(),
            event_json: event.to_string(),
            rejected: false,
        });
    }

    async fn signed(&self, event: &Value, more_auth_events: &[&str]) -> Value {
        self.key
            .sign(&self.server, &hashed(event, &[&["$keys"], more_auth_events].concat()))
            .await
            .unwrap()
            .unwrap()
    }

    pub async fn judge_all(&self, events: &[impl ToString]) -> Vec<v1::Judgement> {
        let (current_state, auth_events) =
            self.known.iter().cloned().partition(|it| self.current.contains(&&*it.event_id));
        let request = v1::JudgeEventsRequest {
            events_json: texts(events),
            auth_events,
            current_state,
            stable_names: self.stable_names,
        };
        self.server.grpc.send_keys().judge_events(request).await.unwrap().into_inner().results
    }

    pub async fn expect(&self, event: &Value, verdict: Verdict, rule: &str) {
        let judgement = self.judge_all(&[event]).await.remove(0);
        assert_eq!(
            (judgement.verdict(), &*judgement.rule),
            (verdict, rule),
            "{judgement:?} for {event}"
        );
    }
}

#[tokio::test]
async fn change_1_every_signature_must_be_right_by_an_event_among_the_auth_events() {
    let mut room = Room::new().await;
    let second = SendKey::create(&room.server, "$keys", &room.key.event.content_json).await;
    room.add("$keys", &state(UNSTABLE, second.content()));
    let once = room.signed(&message(OUTSIDER), &[]).await;
    let twice = second.sign(&room.server, &once).await.unwrap().unwrap();
    room.expect(&twice, Accept, "send-key").await;

    let signatures = &once["signatures"]["$keys"];
    let one_bad = with(
        &twice,
        &format!("/signatures/$keys/{}", second.key_id),
        signatures[&room.key.key_id].clone(),
    );
    for event in [
        one_bad,
        with(&once, "/depth", 10),
        with(&once, "/signatures/$keys/ed25519:absent", "A".repeat(86)),
        with(&once, "/signatures/$keys", json!({})),
    ] {
        room.expect(&event, Reject, "send-key-signature").await;
    }
    room.expect(&with(&once, "/signatures/$admin", signatures.clone()), Reject, "2.5").await;
    room.expect(&with(&once, "/signatures/$levels", signatures.clone()), Reject, "2.6").await;
    room.expect(&hashed(&message(ADMIN), &["$admin"]), Accept, "v11").await;
    room.expect(&hashed(&message(ADMIN), &["$admin", "$keys"]), Reject, "v11").await;
    room.expect(&room.signed(&message(OUTSIDER), &["$keys"]).await, Reject, "v11").await;
    for (pointer, value) in [("/state_key", "x"), ("/room_id", "!other:localhost")] {
        room.add("$keys", &with(&state(UNSTABLE, second.content()), pointer, value));
        room.expect(&once, Reject, "2.6").await;
    }
}

#[tokio::test]
async fn change_2_a_rotated_key_soft_fails_and_a_kept_one_does_not() {
    let mut room = Room::new().await;
    let event = room.signed(&message(OUTSIDER), &[]).await;
    let next = room.key.rotate(&room.server, "$next").await;
    room.current[3] = "$next";
    room.expect(&event, Undecided, "context").await;
    let changed_in_place = json!({&room.key.key_id: next.content()[&next.key_id]});
    for content in [next.content(), changed_in_place] {
        room.add("$next", &state(UNSTABLE, content));
        room.expect(&event, SoftFail, "current-send-key").await;
    }
    room.add("$next", &state(UNSTABLE, room.key.content()));
    room.expect(&event, Accept, "send-key").await;
}

#[tokio::test]
async fn change_3_a_sender_counts_as_joined_unless_banned_or_departed() {
    let mut room = Room::new().await;
    room.expect(&hashed(&message(OUTSIDER), &[]), Reject, "v11").await;
    room.current.push("$invite");
    room.expect(&room.signed(&message(OUTSIDER), &["$invite"]).await, Accept, "send-key").await;
    room.current.pop();
    let topic = with(&state("m.room.topic", json!({})), "/sender", OUTSIDER);
    for beyond_a_members_rights in [topic, member(OUTSIDER, "@friend:localhost", "invite")] {
        room.expect(&room.signed(&beyond_a_members_rights, &[]).await, Reject, "v11").await;
    }
    let event = room.signed(&message(OUTSIDER), &[]).await;
    for (membership, rule) in [("$ban", "5"), ("$leave", "6")] {
        room.expect(&room.signed(&message(OUTSIDER), &[membership]).await, Reject, rule).await;
        room.current.push(membership);
        room.expect(&event, SoftFail, rule).await;
        room.current.pop();
    }
}

#[tokio::test]
async fn change_4_a_send_key_changes_no_send_key_even_for_an_admin() {
    let room = Room::new().await;
    let change = state(UNSTABLE, json!({"ed25519:mine": "key"}));
    room.expect(&hashed(&change, &["$admin"]), Accept, "v11").await;

    // keywell won't sign it, so the receiver of a payload does.
    let seed = room.key.export(&room.server).await["content"]["keys"][&room.key.key_id].take();
    let private =
        SigningKey::try_from(&STANDARD_NO_PAD.decode(seed.as_str().unwrap()).unwrap()[..]).unwrap();
    let mut event = hashed(&change, &["$admin", "$keys"]);
    event.as_object_mut().unwrap().remove("signatures");
    let signature = STANDARD_NO_PAD.encode(private.sign(event.to_string().as_bytes()).to_bytes());
    room.expect(
        &with(&event, "/signatures", json!({"$keys": {&room.key.key_id: signature}})),
        Reject,
        "4.1",
    )
    .await;
}

#[tokio::test]
async fn one_name_counts_in_a_room_and_its_content_survives_redaction() {
    let mut room = Room::new().await;
    let event = room.signed(&message(OUTSIDER), &[]).await;
    for (stable_names, name, other) in
        [(false, UNSTABLE, "m.room.send_key"), (true, "m.room.send_key", UNSTABLE)]
    {
        room.stable_names = stable_names;
        for (kind, verdict, rule, kept) in
            [(name, Accept, "send-key", room.key.content()), (other, Reject, "2.6", json!({}))]
        {
            room.add("$keys", &state(kind, room.key.content()));
            room.expect(&event, verdict, rule).await;
            let tampered =
                with(&hashed(&state(kind, room.key.content()), &["$admin"]), "/added", 1);
            let redacted: Value =
                serde_json::from_str(&room.judge_all(&[tampered]).await[0].redacted_json).unwrap();
            assert_eq!((&redacted["content"], redacted.get("added")), (&kept, None));
        }
    }
}

#[tokio::test]
async fn a_malformed_event_or_a_lacking_context_never_fails_its_batch() {
    let mut room = Room::new().await;
    let good = room.signed(&message(OUTSIDER), &[]).await;
    let events = malformed_like(&hashed(&message(OUTSIDER), &[]));
    let events =
        [events, texts(&[&room.signed(&message(OUTSIDER), &["$absent"]).await, &good])].concat();
    let verdicts = Vec::from_iter(room.judge_all(&events).await.iter().map(v1::Judgement::verdict));
    assert_eq!(verdicts, [vec![Malformed; events.len() - 2], vec![Undecided, Accept]].concat());
    room.add("$admin", &json!("no event"));
    room.expect(&good, Undecided, "context").await;
}

#[tokio::test]
async fn a_third_party_invite_is_checked_strictly_and_within_a_bound() {
    let (mut room, private) = (Room::new().await, SigningKey::from_bytes(&[7; 32]));
    let signed = json!({"mxid": "@friend:localhost", "token": "t"});
    let right = STANDARD_NO_PAD.encode(private.sign(signed.to_string().as_bytes()).to_bytes());
    // The neutral point, which a lax check takes for the signer of anything.
    let (weak_key, weak_signature) =
        (format!("AQ{}", "A".repeat(41)), format!("AQ{}", "A".repeat(84)));
    let key = STANDARD_NO_PAD.encode(private.verifying_key());
    room.current.push("$token");
    for (key, copies, signature, verdict, rule) in [
        (&key, 1, &right, Accept, "v11"),
        (&weak_key, 1, &weak_signature, Reject, "v11"),
        (&key, 65, &right, Undecided, "context"),
    ] {
        let keys = json!({"public_keys": vec![json!({"public_key": key}); copies]});
        room.add("$token", &with(&state("m.room.third_party_invite", keys), "/state_key", "t"));
        let invitation = json!({"signed": with(&signed, "/signatures", json!({"id": {"ed25519:0": signature}}))});
        let invite = with(
            &member(ADMIN, "@friend:localhost", "invite"),
            "/content/third_party_invite",
            invitation,
        );
        room.expect(&hashed(&invite, &["$admin", "$token"]), verdict, rule).await;
    }
}

#[tokio::test]
async fn no_name_in_the_state_keeps_an_event_from_its_verdict() {
    let mut room = Room::new().await;
    let content = json!({"users": {ADMIN: 100}, "more": {crate::inputs::PRIVATE_NAME: "["}});
    room.add("$levels", &state("m.room.power_levels", content));
    let judgements = room.judge_all(&[hashed(&message(ADMIN), &["$admin"])]).await;
    assert_eq!(judgements[0].verdict(), Accept, "{}", judgements[0].reason);
}

#[tokio::test]
async fn a_reason_quotes_only_the_ends_of_a_long_input() {
    let (mut room, id) = (Room::new().await, "é".repeat(500_000).leak());
    room.add(id, &json!({}));
    room.current.push(id);
    let judgement = room.judge_all(&[hashed(&message(ADMIN), &["$admin"])]).await.remove(0);
    assert_eq!(judgement.verdict(), Undecided);
    assert!(judgement.reason.len() <= 2048 && judgement.reason.contains("of the current state"));
}
