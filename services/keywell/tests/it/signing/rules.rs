//! The rules of room version 11, where libraries differ from Synapse.

use keywell_proto::v1::Verdict::*;
use serde_json::{Value, json};

use super::{
    judging::{ADMIN, OUTSIDER, Room, hashed, state},
    member, message, pdu, with,
};

async fn room_with_levels(content: Value) -> Room {
    let mut room = Room::new().await;
    room.add("$levels", &state("m.room.power_levels", content));
    room
}

#[tokio::test]
async fn a_time_before_1970_is_as_good_as_any_in_the_event_and_in_the_state() {
    let mut room = Room::new().await;
    room.add("$admin", &with(&member(ADMIN, ADMIN, "join"), "/origin_server_ts", -1));
    let event = with(&message(ADMIN), "/origin_server_ts", -1);
    room.expect(&hashed(&event, &["$admin"]), Accept, "v11").await;
}

#[tokio::test]
async fn a_room_with_no_join_rules_lets_in_only_invitees() {
    let (mut room, join) = (Room::new().await, member(OUTSIDER, OUTSIDER, "join"));
    room.expect(&hashed(&join, &[]), Reject, "v11").await;
    room.current.push("$invite");
    room.expect(&hashed(&join, &["$invite"]), Accept, "v11").await;
}

#[tokio::test]
async fn a_level_that_is_added_or_removed_is_not_compared_with_its_default() {
    let before = json!({"users": {ADMIN: 40}, "events": {"m.room.power_levels": 40}, "kick": 30});
    let room = room_with_levels(before.clone()).await;
    let mut without_kick = before.clone();
    without_kick.as_object_mut().unwrap().remove("kick");
    for (content, verdict) in [
        (with(&before, "/ban", 30), Accept),
        (with(&before, "/ban", 41), Reject),
        (without_kick, Accept),
    ] {
        let change = hashed(&state("m.room.power_levels", content), &["$admin"]);
        room.expect(&change, verdict, "v11").await;
    }
}

#[tokio::test]
async fn no_event_type_is_another_ones_alias() {
    let (stable, unstable) =
        ("m.call.sdp_stream_metadata_changed", "org.matrix.call.sdp_stream_metadata_changed");
    for (guarded, other) in [(stable, unstable), (unstable, stable)] {
        let room = room_with_levels(json!({"events": {guarded: 50}})).await;
        room.expect(&hashed(&pdu(ADMIN, guarded, json!({})), &["$admin"]), Reject, "v11").await;
        room.expect(&hashed(&pdu(ADMIN, other, json!({})), &["$admin"]), Accept, "v11").await;
    }
}

#[tokio::test]
async fn a_create_event_must_name_a_known_room_version_if_any() {
    let room = Room::new().await;
    for (content, verdict) in [
        (json!({}), Accept),
        (json!({"room_version": "11"}), Accept),
        (json!({"room_version": "org.matrix.msc4047"}), Accept),
        (json!({"room_version": "org.example.unknown"}), Reject),
        (json!({"room_version": 11}), Reject),
    ] {
        let create = with(&state("m.room.create", content), "/prev_events", json!([]));
        room.expect(&hashed(&create, &[]), verdict, "v11").await;
    }
}

#[tokio::test]
async fn a_null_third_party_invite_spoils_an_invite_and_no_other_member_event() {
    let room = Room::new().await;
    for (event, verdict) in
        [(member(ADMIN, OUTSIDER, "invite"), Reject), (member(ADMIN, ADMIN, "leave"), Accept)]
    {
        let event = hashed(&with(&event, "/content/third_party_invite", Value::Null), &["$admin"]);
        room.expect(&event, verdict, "v11").await;
        let redacted = room.judge_all(&[with(&event, "/added", 1)]).await.remove(0).redacted_json;
        assert!(redacted.contains("membership") && !redacted.contains("third_party"), "{redacted}");
    }
}

#[tokio::test]
async fn levels_that_no_room_can_have_accepted_leave_an_event_undecided() {
    let room = room_with_levels(json!({"events_default": "50"})).await;
    let judgement = room.judge_all(&[hashed(&message(ADMIN), &["$admin"])]).await.remove(0);
    assert!(judgement.verdict() == Undecided && judgement.reason.contains("events_default"));
}

#[tokio::test]
async fn lifting_a_ban_takes_the_level_to_ban_and_the_level_to_kick() {
    for (ban, kick, verdict) in [(40, 40, Accept), (41, 40, Reject), (40, 41, Reject)] {
        let levels = json!({"users": {ADMIN: 40}, "ban": ban, "kick": kick});
        let mut room = room_with_levels(levels).await;
        room.current.push("$ban");
        let unban = hashed(&member(ADMIN, OUTSIDER, "leave"), &["$admin", "$ban"]);
        room.expect(&unban, verdict, "v11").await;
    }
}
