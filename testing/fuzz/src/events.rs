//! An event under both room versions: it always gets a verdict, and never a forged signature's.

use std::sync::LazyLock;

use keywell_proto::v1::{KnownEvent, Validity, Verdict};
use keywell_signing::{Revision, Room, verify_event};
use serde_json::json;

static ROOM: LazyLock<Room> = LazyLock::new(|| {
    let state = [
        ("$c", "m.room.create", "", json!({})),
        ("$m", "m.room.member", "@a:hs", json!({"membership": "join"})),
        (
            "$k",
            "org.matrix.msc4047.send_key",
            "",
            json!({"ed25519:k": "WGZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmY"}),
        ),
    ];
    let state = state.map(|(id, kind, state_key, content)| {
        let event = json!({
            "type": kind, "state_key": state_key, "content": content, "sender": "@a:hs", "room_id": "!r:hs",
            "auth_events": [], "prev_events": [], "origin_server_ts": 1,
        });
        KnownEvent { event_id: id.into(), event_json: event.to_string(), rejected: false }
    });
    Room::new(&[], &state, false)
});

pub fn run(data: &[u8]) -> bool {
    let Ok(text) = str::from_utf8(data) else { return false };
    let (validity, judgement) =
        (verify_event(text, Revision::Original).validity(), ROOM.judge(text));
    assert!(
        matches!(validity, Validity::BadSignature | Validity::Malformed)
            && judgement.rule != "send-key"
    );
    validity != Validity::Malformed || judgement.verdict() != Verdict::Malformed
}
