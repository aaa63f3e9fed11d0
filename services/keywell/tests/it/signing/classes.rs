//! Other domains' keys: their classes, their retries, and what clients see of them.

use keywell_proto::v1::{self, KeyClass::*};
use keywell_testkit::{Backend, Server, Signal, on_both_stores};
use serde_json::{Value, json};

use super::{
    key_of, member, message, outcomes, pdu,
    remote::{DOMAIN, Remote},
    serve, texts, with,
};

on_both_stores!(
    only_a_signed_entry_verifies_and_its_name_never_changes,
    unknown_keys_fall_due_by_domain
);

pub async fn classify(
    server: &Server,
    keys: &[&str],
    answer: impl ToString,
) -> Vec<v1::Classification> {
    let request = v1::ClassifyAccountKeysRequest {
        domain: DOMAIN.into(),
        keys: texts(keys),
        answer_json: answer.to_string(),
    };
    server.grpc.accounts().classify_account_keys(request).await.unwrap().into_inner().results
}

async fn only_a_signed_entry_verifies_and_its_name_never_changes(backend: Backend) {
    let (server, ben) = (serve(backend).await, Remote::new());
    for forged in [
        with(&ben.entry("ben", DOMAIN), "/account_name", "admin"),
        Remote::new().entry("ben", DOMAIN),
        ben.entry("ben", "third.example"),
        ben.entry("admin:localhost", DOMAIN),
        Value::Null,
    ] {
        let result = ben.classify(&server, forged).await;
        assert!(result.key_class() == Unknown && !result.problem.is_empty(), "{result:?}");
    }
    let steps = [
        (json!({"errcode": "M_UNKNOWN"}), Unknown, Unverified),
        (Value::Null, Unverified, Unverified),
        (ben.entry("ben", DOMAIN), Unverified, Verified),
    ];
    for (entry, before, after) in steps {
        let result = ben.classify(&server, entry).await;
        assert_eq!((result.previous_class(), result.key_class()), (before, after));
    }
    let server = server.restart(Signal::SIGKILL).await;
    for entry in [ben.entry("admin", DOMAIN), json!({"errcode": "M_UNKNOWN"}), Value::Null] {
        let result = ben.classify(&server, entry).await;
        assert_eq!(
            (result.key_class(), &*result.account_name, result.problem.is_empty()),
            (Verified, "ben", false)
        );
    }
}

async fn unknown_keys_fall_due_by_domain(backend: Backend) {
    let (server, ben, eve) = (serve(backend).await, Remote::new(), Remote::new());
    let due = async |due_by_ms| {
        server
            .grpc
            .accounts()
            .list_due_account_keys(v1::ListDueAccountKeysRequest { due_by_ms })
            .await
            .unwrap()
            .into_inner()
            .domains
    };
    let results = classify(&server, &[&ben.key, "no key"], "<html>").await;
    assert!(results[0].key_class() == Unknown && results[1].error.is_some());
    let due_ms = due(u64::MAX).await[0].due_ms;
    classify(&server, &[&eve.key], "").await;
    assert_eq!([due(0).await, due(due_ms - 1).await], [[], []]);
    assert_eq!(
        due(due_ms).await,
        [v1::DueDomain { domain: DOMAIN.into(), keys: texts(&[&ben.key, &eve.key]), due_ms }]
    );

    ben.classify(&server, ben.entry("ben", DOMAIN)).await;
    assert_eq!(due(0).await[0].keys, [&*eve.key]);
    classify(&server, &[&ben.key], "").await;
    assert_eq!(due(0).await, []);
    eve.classify(&server, json!({"errcode": "M_UNKNOWN"})).await;
    assert_eq!(due(u64::MAX).await, []);
}

#[tokio::test]
async fn clients_see_each_class_under_its_own_kind_of_user_id() {
    let (server, [ben, bens_old, eve, lost]) =
        (serve(Backend::Embedded).await, [(); 4].map(|()| Remote::new()));
    let ann = key_of(&server, "@_bridge_ann:localhost").await.key_user_id;
    for user in [&ben, &bens_old] {
        user.classify(&server, user.entry("ben", DOMAIN)).await;
    }
    eve.classify(&server, json!({"errcode": "M_UNKNOWN"})).await;
    let levels = json!({"users": {&ben.user_id: 50, &bens_old.user_id: 0, &ann: 100, "@ben:remote.example": 100}});
    let events = [
        member(&ben.user_id, &eve.user_id, "ban"),
        with(
            &message(&lost.user_id),
            "/unsigned",
            json!({"age": 1, "sender_account": {"name": "admin"}}),
        ),
        pdu(&ann, "m.room.power_levels", levels),
        json!([]),
    ];
    let results = server
        .grpc
        .accounts()
        .rewrite_events(v1::RewriteEventsRequest { events_json: texts(&events) })
        .await;
    let [Ok(ban), Ok(unknown), Ok(levels), Err(_)] =
        &outcomes(results.unwrap().into_inner().results)[..]
    else {
        panic!()
    };
    let expected = member("@ben:remote.example", &format!("@{}:invalid", eve.key), "ban");
    assert_eq!(
        *ban,
        with(
            &expected,
            "/unsigned",
            json!({"sender_account": {"key": ben.user_id, "name": "ben"}})
        )
    );
    assert_eq!(unknown["sender"], format!("@_{}:{DOMAIN}", lost.key));
    assert_eq!(unknown["unsigned"], json!({"age": 1, "sender_account": {"key": lost.user_id}}));
    assert_eq!(
        levels["content"]["users"],
        json!({"@ben:remote.example": 50, "@_bridge_ann:localhost": 100})
    );
}

#[tokio::test]
async fn a_resolved_member_leaves_under_the_old_user_id_and_joins_under_the_new() {
    let (server, ben) = (serve(Backend::Embedded).await, Remote::new());
    let resolve = async |were_unverified| {
        let request = v1::ResolveMembersRequest {
            events_json: texts(&[member(&ben.user_id, &ben.user_id, "join")]),
            were_unverified,
        };
        server
            .grpc
            .accounts()
            .resolve_members(request)
            .await
            .unwrap()
            .into_inner()
            .results
            .remove(0)
    };
    assert!(resolve(false).await.error.is_some());
    let invalid = format!("@{}:invalid", ben.key);
    for (entry, were_unverified, old, new) in [
        (json!({"errcode": "M_UNKNOWN"}), false, &*format!("@_{}:{DOMAIN}", ben.key), &*invalid),
        (ben.entry("ben", DOMAIN), true, &invalid, "@ben:remote.example"),
    ] {
        ben.classify(&server, entry).await;
        let resolved = resolve(were_unverified).await;
        for (json, user_id, membership) in
            [(resolved.leave_json, old, "leave"), (resolved.member_json, new, "join")]
        {
            let event: Value = serde_json::from_str(&json).unwrap();
            let fields = [
                &event["sender"],
                &event["state_key"],
                &event["content"]["membership"],
                &event["room_id"],
            ];
            assert_eq!(fields, [user_id, user_id, membership, "!room:localhost"]);
        }
    }
}

#[tokio::test]
async fn any_errcode_makes_a_key_unverified_and_ends_its_retries() {
    let server = serve(Backend::Embedded).await;
    let entries: [fn(&Remote) -> Value; 7] = [
        |_| json!({"errcode": "M_FORBIDDEN"}),
        |_| json!({"errcode": "M_LIMIT_EXCEEDED", "retry_after_ms": 0.5}),
        |_| json!({"errcode": "org.example.OWN", "error": "long ".repeat(5000)}),
        |_| json!({"errcode": 404}),
        |_| json!({"errcode": "M_UNKNOWN", "more": {crate::inputs::PRIVATE_NAME: "["}}),
        |ben| ben.signed(json!({"errcode": "", "account_name": "ben", "domain": DOMAIN})),
        |ben| ben.erasure(DOMAIN),
    ];
    for entry in entries {
        let ben = Remote::new();
        assert_eq!(ben.classify(&server, Value::Null).await.key_class(), Unknown);
        let result = ben.classify(&server, entry(&ben)).await;
        assert_eq!((result.key_class(), &*result.problem), (Unverified, ""), "{}", entry(&ben));
    }
    let due = v1::ListDueAccountKeysRequest { due_by_ms: u64::MAX };
    assert_eq!(
        server.grpc.accounts().list_due_account_keys(due).await.unwrap().get_ref().domains,
        []
    );
}

#[tokio::test]
async fn an_entrys_unsigned_need_not_be_canonical() {
    let (server, ben) = (serve(Backend::Embedded).await, Remote::new());
    let entry = with(&ben.entry("ben", DOMAIN), "/unsigned", json!({"age": 1.5}));
    assert_eq!(ben.classify(&server, entry).await.account_name, "ben");
}
