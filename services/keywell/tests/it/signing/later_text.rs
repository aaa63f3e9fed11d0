//! `--account-key-revision 2026-01`, but for erasure.

use keywell_proto::v1::{self, KeyClass, SignatureForm, Validity::*};
use keywell_testkit::{Backend, Deployment, MASTER_KEY_FLAG, Process, Server, Signal};
use serde_json::{Value, json};

use super::{
    LATER_TEXT,
    classes::classify,
    events::{co_sign, complete},
    key_of, member, message, pdu, post, query,
    remote::{DOMAIN, Remote},
    rewrite, serve_later, serve_remote_with, sign, sign_all, texts, verify, with,
};

const ANN: &str = "@_bridge_ann:localhost";
const UNSTABLE_PATH: &str = "/_matrix/federation/unstable/org.matrix.msc4243/query/accounts";

fn signers(object: &Value) -> Vec<&str> {
    object["signatures"].as_object().unwrap().keys().map(String::as_str).collect()
}

#[tokio::test]
async fn a_key_from_before_signs_under_itself_unless_the_call_names_a_form() {
    let deployment = Deployment::new(crate::BINARY, Backend::Embedded).await;
    let mut original = deployment.serve(&[MASTER_KEY_FLAG]).await;
    let ann = key_of(&original, ANN).await;
    let (event, asked) = (message(&ann.key_user_id), json!({"account_keys": [ann.key]}));
    let old = sign(&original, &event).await;
    let old_entry = query(&original, &[&ann.key]).await["account_keys"][&ann.key].take();
    assert_eq!([signers(&old), signers(&old_entry)], [["localhost"]; 2]);
    assert_eq!(sign_all(&original, &[&event], SignatureForm::UnderDomain).await, [Ok(old.clone())]);
    let off = post(&original, UNSTABLE_PATH, asked.clone()).await;
    off.assert_error_naming(404, "M_UNRECOGNIZED", "--account-key-revision");
    original.process.stop(Signal::SIGTERM).await;

    let later = deployment.serve(&[MASTER_KEY_FLAG, LATER_TEXT]).await;
    let moved = |object: &Value| {
        let signature = &object["signatures"]["localhost"][format!("ed25519:{}", ann.key)];
        with(object, "/signatures", json!({&ann.key: {"ed25519:1": signature}}))
    };
    let new = sign(&later, &event).await;
    assert_eq!(new, moved(&old));
    assert_eq!(sign_all(&later, &[&event], SignatureForm::UnderDomain).await, [Ok(old.clone())]);
    let answer = json!({"account_keys": {&ann.key: moved(&old_entry)}});
    assert_eq!(query(&later, &[&ann.key]).await, answer);
    assert_eq!(post(&later, UNSTABLE_PATH, asked).await.ok(), answer);

    let wrong = "A".repeat(86);
    let events = [
        with(&new, "/signatures/localhost", json!({format!("ed25519:{}", ann.key): wrong})),
        with(&old, &format!("/signatures/{}", ann.key), json!({"ed25519:1": wrong})),
        old,
    ];
    assert_eq!(verify(&later, &events).await, [Valid, BadSignature, Valid]);
}

#[tokio::test]
async fn both_signatures_of_an_invite_stand_under_their_keys_whatever_the_receivers_revision() {
    let server = serve_later(Backend::Embedded).await;
    for remote in [serve_remote_with(&[LATER_TEXT]).await, serve_remote_with(&[]).await] {
        let (ann, ben) = (key_of(&server, ANN).await, key_of(&remote, "@ben:remote.example").await);
        let sent = member(&ann.key_user_id, "@ben:remote.example", "invite");
        let done = complete(&server, &sent, &co_sign(&remote, &sent).await.unwrap()).await.unwrap();
        let mut keys = [&*ann.key, &*ben.key];
        keys.sort_unstable();
        assert_eq!((signers(&done), verify(&remote, &[&done]).await), (keys.into(), vec![Valid]));
    }
}

#[tokio::test]
async fn a_key_with_no_answer_is_unverified_and_is_still_asked_for_again() {
    let (server, ben) = (serve_later(Backend::Embedded).await, Remote::new());
    let result = classify(&server, &[&ben.key], "").await.remove(0);
    assert_eq!([result.previous_class(), result.key_class()], [KeyClass::Unverified; 2]);
    let request = v1::ListDueAccountKeysRequest { due_by_ms: u64::MAX };
    let due = server.grpc.accounts().list_due_account_keys(request).await.unwrap().into_inner();
    assert_eq!(due.domains[0].keys, [ben.key]);
}

/// A verified user, and one of each other kind.
async fn users(server: &Server) -> (Remote, [Remote; 3]) {
    let (unverified, erased) = (Remote::new(), Remote::verified(server, "eve").await);
    unverified.classify(server, json!({"errcode": "M_UNKNOWN"})).await;
    erased.classify(server, erased.erasure(DOMAIN)).await;
    (Remote::verified(server, "ben").await, [unverified, erased, Remote::new()])
}

#[tokio::test]
async fn only_a_verified_sender_has_a_user_id_and_reaches_clients() {
    let server = serve_later(Backend::Embedded).await;
    let (ben, others) = users(&server).await;
    for other in others {
        let (ban, is_for_clients) =
            rewrite(&server, &member(&ben.user_id, &other.user_id, "ban")).await;
        let account = json!({"sender_account": {"key": ben.key, "user_id": "@ben:remote.example"}});
        let expected = member("@ben:remote.example", &other.user_id, "ban");
        assert_eq!((ban, is_for_clients), (with(&expected, "/unsigned", account), true));

        let claim = json!({"sender_account": {"user_id": "@admin:localhost"}});
        let event = with(&message(&other.user_id), "/unsigned", claim);
        let expected = with(&event, "/unsigned/sender_account", json!({"key": other.key}));
        assert_eq!(rewrite(&server, &event).await, (expected, false));
    }
}

#[tokio::test]
async fn nothing_of_an_unverified_user_reaches_clients_inside_another_event() {
    let server = serve_later(Backend::Embedded).await;
    let (ben, others) = users(&server).await;
    let holding = |user: &Remote| {
        let (sender, content) = (&user.user_id, json!({"body": "inner"}));
        let inner = pdu(sender, "m.room.message", content.clone());
        let unsigned = json!({
            "prev_sender": sender, "prev_content": content, "redacted_because": inner,
            "invite_room_state": [inner, message(&ben.user_id)],
            "m.relations": {"m.replace": inner, "m.thread": {"latest_event": inner, "count": 1}},
        });
        with(&message(&ben.user_id), "/unsigned", unsigned)
    };
    assert_eq!(rewrite(&server, &holding(&ben)).await.0.to_string().matches("inner").count(), 5);
    let (kept, _) = rewrite(&server, &message(&ben.user_id)).await;
    let expected = json!({
        "redacted_because": {}, "invite_room_state": [kept], "m.relations": {},
        "sender_account": kept["unsigned"]["sender_account"],
    });
    for other in &others {
        assert_eq!(rewrite(&server, &holding(other)).await.0["unsigned"], expected);
    }
}

#[tokio::test]
async fn what_synapse_repeats_at_the_top_of_an_event_is_rewritten_too() {
    let server = serve_later(Backend::Embedded).await;
    let (ben, [eve, ..]) = users(&server).await;
    for user in [&ben, &eve] {
        let inner = message(&user.user_id);
        let repeated = json!({
            "prev_content": {"users": {&ben.user_id: 50}}, "redacted_because": inner,
            "invite_room_state": [inner], "knock_room_state": [inner],
        });
        let repeated_members = repeated.as_object().unwrap();
        let mut event = pdu(&ben.user_id, "m.room.power_levels", json!({}));
        event["unsigned"] = with(&repeated, "/prev_sender", &*user.user_id);
        event["user_id"] = event["sender"].clone();
        event.as_object_mut().unwrap().extend(repeated_members.clone());
        let (shown, _) = rewrite(&server, &event).await;
        assert_eq!(shown["user_id"], "@ben:remote.example");
        for (name, stored) in repeated_members {
            assert_ne!(shown[name], *stored, "{name}");
            assert_eq!(shown[name], shown["unsigned"][name], "{name}");
        }
    }
}

#[tokio::test]
async fn a_member_who_becomes_verified_appears_with_no_leave_before() {
    let server = serve_later(Backend::Embedded).await;
    let (ben, [eve, ..]) = users(&server).await;
    let events = [(&ben, &ben), (&eve, &eve), (&eve, &ben)]
        .map(|(sender, target)| member(&sender.user_id, &target.user_id, "join"));
    let request = v1::ResolveMembersRequest { events_json: texts(&events), were_unverified: true };
    let results =
        server.grpc.accounts().resolve_members(request).await.unwrap().into_inner().results;
    let member_json = rewrite(&server, &events[0]).await.0.to_string();
    assert_eq!(results[0], v1::ResolvedMember { member_json, ..Default::default() });
    assert!(results[1..].iter().all(|it| it.error.is_some() && it.member_json.is_empty()));
}

#[tokio::test]
async fn an_unknown_revision_is_refused_and_one_without_a_master_key_is_warned_of() {
    let deployment = Deployment::new(crate::BINARY, Backend::Embedded).await;
    let mut command = deployment.serve_command(&["--account-key-revision=2027"]);
    Process::run(&mut command).await.assert_failure_naming("2026-01");
    let exit = deployment.serve(&[LATER_TEXT]).await.process.stop(Signal::SIGTERM).await;
    assert!(exit.stderr.contains("does nothing without --master-key-file"), "{exit:?}");
}
