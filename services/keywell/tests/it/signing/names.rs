//! What a client was shown is never signed in the place of a key.

use keywell_proto::v1;
use keywell_testkit::{Backend, Deployment, MASTER_KEY_FLAG};
use serde_json::{Value, json};

use super::{
    erase, key_of, member, pdu,
    remote::{DOMAIN, LIKE_A_KEY, Remote},
    rewrite, serve, serve_later, sign, try_sign, with,
};

fn levels(sender: &str, moderator: &str) -> Value {
    with(&pdu(sender, "m.room.power_levels", json!({"users": {moderator: 50}})), "/state_key", "")
}

fn create(sender: &str, creator: &str) -> Value {
    let mut event = pdu(sender, "m.room.create", json!({"additional_creators": [creator]}));
    event.as_object_mut().unwrap().remove("room_id");
    with(&event, "/state_key", "")
}

#[tokio::test]
async fn levels_and_creators_that_a_client_puts_back_are_refused_by_name() {
    let deployment = Deployment::new(crate::BINARY, Backend::Embedded).await;
    deployment.set_user_namespaces(&[("@.*:localhost", true)]);
    let server = deployment.serve(&[MASTER_KEY_FLAG]).await;
    let ann = key_of(&server, "@ann:localhost").await.key_user_id;
    let (unverified, own_like_a_key) = (Remote::new(), format!("@{LIKE_A_KEY}:localhost"));
    unverified.classify(&server, json!({"errcode": "M_UNKNOWN"})).await;
    let users = [
        key_of(&server, "@ben:localhost").await.key_user_id,
        key_of(&server, &own_like_a_key).await.key_user_id,
        Remote::verified(&server, "ben").await.user_id,
        Remote::verified(&server, LIKE_A_KEY).await.user_id,
        unverified.user_id,
        Remote::new().user_id,
    ];
    for event in users.iter().flat_map(|user| [levels(&ann, user), create(&ann, user)]) {
        let (shown, _) = rewrite(&server, &sign(&server, &event).await).await;
        let content = &shown["content"];
        let refusal =
            try_sign(&server, with(&event, "/content", content.clone())).await.unwrap_err();
        let named = refusal.split('"').nth(1).unwrap();
        assert!(named.starts_with('@') && content.to_string().contains(named), "{refusal}");
    }
    let refusal = try_sign(&server, member(&ann, &own_like_a_key, "ban")).await.unwrap_err();
    assert!(refusal.contains("state_key"), "{refusal}");
    let beacon = with(&pdu(&ann, "m.beacon_info", json!({})), "/state_key", "@ann:localhost");
    assert!(try_sign(&server, beacon).await.unwrap_err().contains("state_key"));
}

#[tokio::test]
async fn no_name_that_another_domain_gives_protects_a_key_or_lets_one_pass_for_a_user() {
    let server = serve_later(Backend::Embedded).await;
    let ann = key_of(&server, "@_bridge_ann:localhost").await.key_user_id;
    let (proven, silent) = (Remote::verified(&server, "eve").await, Remote::new());
    for user in [&proven, &silent] {
        Remote::verified(&server, &user.key).await;
        assert!(try_sign(&server, member(&ann, &user.user_id, "ban")).await.is_ok());
    }
    assert!(try_sign(&server, levels(&ann, &proven.user_id)).await.is_ok());

    let ben = Remote::verified(&server, LIKE_A_KEY).await;
    let by_name = member(&ann, &format!("@{LIKE_A_KEY}:{DOMAIN}"), "ban");
    assert_eq!(rewrite(&server, &by_name).await.0["state_key"], format!("@{LIKE_A_KEY}:invalid"));
    ben.classify(&server, ben.erasure(DOMAIN)).await;
    assert_eq!(rewrite(&server, &by_name).await.0["state_key"], by_name["state_key"]);
}

#[tokio::test]
async fn a_name_with_the_form_of_a_key_is_refused_while_any_key_has_it_at_any_domain() {
    let server = serve_later(Backend::Embedded).await;
    let ann = key_of(&server, "@_bridge_ann:localhost").await.key_user_id;
    let by_name = |domain: &str| levels(&ann, &format!("@{LIKE_A_KEY}:{domain}"));
    for key in
        [Remote::verified(&server, LIKE_A_KEY).await, Remote::verified(&server, LIKE_A_KEY).await]
    {
        assert!(try_sign(&server, by_name(DOMAIN)).await.is_err());
        key.classify(&server, key.erasure(DOMAIN)).await;
    }
    assert!(try_sign(&server, by_name(DOMAIN)).await.is_ok());

    // One of the homeserver's own users.
    let user = Remote::new();
    let answer_json =
        json!({"account_keys": {&user.key: user.entry(LIKE_A_KEY, "localhost")}}).to_string();
    let request = v1::ClassifyAccountKeysRequest {
        domain: "localhost".into(),
        keys: vec![user.key],
        answer_json,
    };
    server.grpc.accounts().classify_account_keys(request).await.unwrap();
    assert!(try_sign(&server, by_name("localhost")).await.is_err());
}

#[tokio::test]
async fn what_the_rooms_levels_have_already_may_stay_unless_they_are_a_rewritten_copy() {
    let server = serve_later(Backend::Embedded).await;
    let ann = key_of(&server, "@_bridge_ann:localhost").await.key_user_id;
    for (sender_as, user_id, is_signed) in [
        (&*ann, "@stuck:remote.example", true),
        (&ann, "@new:remote.example", false),
        ("@_bridge_ann:localhost", "@stuck:remote.example", false),
    ] {
        let before =
            json!({"prev_content": {"users": {sender_as: 100, "@stuck:remote.example": 100}}});
        let event = with(&levels(&ann, user_id), "/unsigned", before);
        assert_eq!(try_sign(&server, event).await.is_ok(), is_signed);
    }
}

#[tokio::test]
async fn a_creator_who_is_not_in_the_levels_puts_back_what_they_have() {
    for server in [serve(Backend::Embedded).await, serve_later(Backend::Embedded).await] {
        let ann = key_of(&server, "@_bridge_ann:localhost").await.key_user_id;
        let (ben, shadowed) = (Remote::verified(&server, "ben").await, Remote::new());
        Remote::verified(&server, &shadowed.key).await;
        let at_invalid = format!("@{}:invalid", Remote::new().key);
        let stored = json!({"users": {ben.user_id: 50, shadowed.user_id: 20, at_invalid: 10}});
        let event = with(&levels(&ann, &ann), "/content", stored.clone());
        let shown = rewrite(&server, &event).await.0["content"].take();
        let put_back = with(&event, "/content", shown.clone());
        let over = |before: &Value| with(&put_back, "/unsigned", json!({"prev_content": before}));
        assert_eq!(sign(&server, &over(&stored)).await["content"], stored);
        let refusal = try_sign(&server, over(&shown)).await.unwrap_err();
        assert!(refusal.contains("@ben:remote.example"), "{refusal}");
    }
}

#[tokio::test]
async fn a_bridge_user_with_no_key_gets_no_level_by_a_name_with_the_form_of_one() {
    let server = serve_later(Backend::Embedded).await;
    let ann = key_of(&server, "@_bridge_ann:localhost").await.key_user_id;
    let [erased, new] =
        ["A", "E"].map(|letter| format!("@_bridge_{}:localhost", letter.repeat(35)));
    let key = key_of(&server, &erased).await.key_user_id;
    assert_eq!(erase(&server, &[&erased]).await[0].error, None);
    for name in [&erased, &new] {
        for event in [levels(&ann, name), create(&ann, name)] {
            assert!(try_sign(&server, event).await.unwrap_err().contains(name));
        }
        assert!(try_sign(&server, member(&ann, name, "ban")).await.is_ok());
    }
    assert!(try_sign(&server, levels(&ann, &key)).await.is_ok());
}

#[tokio::test]
async fn names_become_the_keys_that_the_rooms_levels_have_for_them() {
    for server in [serve(Backend::Embedded).await, serve_later(Backend::Embedded).await] {
        let ann = key_of(&server, "@_bridge_ann:localhost").await.key_user_id;
        let (ben, replaced) =
            (Remote::verified(&server, "ben").await, Remote::verified(&server, "ben").await);
        let (like_a_key, unverified) = (Remote::verified(&server, LIKE_A_KEY).await, Remote::new());
        unverified.classify(&server, json!({"errcode": "M_UNKNOWN"})).await;
        let stored = json!({"users": {
            &ann: 100, &ben.user_id: 50, &replaced.user_id: 10, like_a_key.user_id: 30,
            unverified.user_id: 20, Remote::new().user_id: 15,
        }});
        let event = with(&levels(&ann, &ann), "/content", stored.clone());
        let shown = rewrite(&server, &event).await.0["content"].take();
        let event = with(&event, "/unsigned", json!({"prev_content": stored}));
        for (level, replaceds_level) in [(50, 10), (75, 10), (5, 5)] {
            let put_back =
                with(&event, "/content", with(&shown, "/users/@ben:remote.example", level));
            let expected = with(&stored, &format!("/users/{}", ben.user_id), level);
            let expected =
                with(&expected, &format!("/users/{}", replaced.user_id), replaceds_level);
            assert_eq!(sign(&server, &put_back).await["content"], expected);
        }
        let twice = with(&event, "/unsigned/prev_content/users/@ben:remote.example", 100);
        assert!(try_sign(&server, with(&twice, "/content", shown.clone())).await.is_err());
        let promoted = with(&shown, "/users/@eve:remote.example", 50);
        let refusal = try_sign(&server, with(&event, "/content", promoted)).await.unwrap_err();
        assert!(refusal.contains(r#"["@eve:remote.example"]"#), "{refusal}");
    }
}
