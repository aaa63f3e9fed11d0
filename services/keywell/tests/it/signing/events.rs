//! Signing and verifying between two servers.

use keywell_proto::v1::{self, SignatureForm, Validity::*};
use keywell_testkit::{Backend, Server};
use serde_json::{Value, json};

use super::{
    key_of, malformed_like, member, message, outcomes, serve, serve_remote, sign, sign_all, texts,
    verify, with,
};

pub async fn with_ann() -> (Server, v1::AccountKey) {
    let server = serve(Backend::Embedded).await;
    let ann = key_of(&server, "@_bridge_ann:localhost").await;
    (server, ann)
}

pub async fn co_sign(server: &Server, event: &Value) -> Result<Value, String> {
    let request = v1::CoSignEventsRequest { events_json: texts(&[event]), form: 0 };
    outcomes(server.grpc.accounts().co_sign_events(request).await.unwrap().into_inner().results)
        .remove(0)
}

pub async fn complete(server: &Server, sent: &Value, returned: &Value) -> Result<Value, String> {
    let exchanges =
        vec![v1::Exchange { sent_json: sent.to_string(), returned_json: returned.to_string() }];
    let results = server
        .grpc
        .accounts()
        .complete_exchanges(v1::CompleteExchangesRequest { exchanges, form: 0 })
        .await;
    outcomes(results.unwrap().into_inner().results).remove(0)
}

#[tokio::test]
async fn either_form_verifies_and_any_change_shows() {
    let ((server, ann), remote) = (with_ann().await, serve_remote().await);
    let first = sign(&server, &message(&ann.key_user_id)).await;
    let second = sign_all(&server, &[message(&ann.key_user_id)], SignatureForm::UnderKey)
        .await
        .remove(0)
        .unwrap();
    let signature = &second["signatures"][&ann.key]["ed25519:1"];
    assert_eq!(
        first["signatures"],
        json!({"localhost": {format!("ed25519:{}", ann.key): signature}})
    );
    let cases = [
        (second.clone(), Valid),
        (with(&first, "/unsigned", json!({"age": 1})), Valid),
        (with(&first, "/content/body", "Changed"), Redact),
        (
            with(
                &first,
                "/content",
                json!({"$serde_json::private::RawValue": first["content"].to_string()}),
            ),
            Redact,
        ),
        (with(&first, "/depth", 10), BadSignature),
        (with(&first, "/signatures", json!({})), BadSignature),
        (
            with(&first, &format!("/signatures/{}", ann.key), json!({"ed25519:1": "A".repeat(86)})),
            BadSignature,
        ),
        (with(&second, "/sender", format!("@{}:remote.example", ann.key)), BadSignature),
        (with(&first, "/sender", "@_bridge_ann:localhost"), Malformed),
    ];
    let (events, expected): (Vec<_>, Vec<_>) = cases.into_iter().unzip();
    assert_eq!(verify(&remote, &events).await, expected);
    assert!(
        sign_all(&remote, &[first], SignatureForm::Unspecified)
            .await
            .remove(0)
            .unwrap_err()
            .contains("doesn't hold")
    );
}

#[tokio::test]
async fn a_malformed_event_never_fails_its_batch() {
    let (server, ann) = with_ann().await;
    let good = sign(&server, &message(&ann.key_user_id)).await;
    let events = [malformed_like(&good), texts(&[&good])].concat();
    assert_eq!(
        verify(&server, &events).await,
        [vec![Malformed; events.len() - 1], vec![Valid]].concat()
    );
    let mut signed = sign_all(&server, &events, SignatureForm::Unspecified).await;
    assert!(signed.pop() == Some(Ok(good)) && signed.iter().all(Result::is_err));
}

#[tokio::test]
async fn an_invite_or_a_ban_swaps_the_name_for_its_key_and_nothing_else() {
    let ((server, ann), remote) = (with_ann().await, serve_remote().await);
    let like_a_key = "@signal_123e4567-e89b-12d3-a456-426614174000:remote.example";
    for (membership, name) in [("invite", like_a_key), ("ban", "@eve:remote.example")] {
        let sent = member(&ann.key_user_id, name, membership);
        assert!(
            sign_all(
                &server,
                &[with(&sent, "/state_key", "@eve:remote.example")],
                SignatureForm::Unspecified
            )
            .await[0]
                .is_err()
        );
        let returned = co_sign(&remote, &sent).await.unwrap();
        assert_eq!(returned["state_key"], key_of(&remote, name).await.key_user_id);
        let done = complete(&server, &sent, &returned).await.unwrap();
        assert_eq!(done["signatures"].as_object().unwrap().len(), 2);
        let without_receiver = with(&done, "/signatures/remote.example", json!({}));
        // A ban by key needs no consent, so its second signature is not required.
        let expected =
            [Valid, BadSignature, if membership == "ban" { Valid } else { BadSignature }];
        assert_eq!(verify(&remote, &[&done, &returned, &without_receiver]).await, expected);

        let altered =
            co_sign(&remote, &with(&sent, "/content/reason", "Words put into Ann's mouth"))
                .await
                .unwrap();
        assert!(complete(&server, &sent, &altered).await.unwrap_err().contains("content"));
        let annotated = co_sign(&remote, &with(&sent, "/hashes", json!({"note": "signed by Ann"})))
            .await
            .unwrap();
        assert!(complete(&server, &sent, &annotated).await.unwrap_err().contains("hashes"));
        assert!(
            co_sign(&server, &member(&ann.key_user_id, &ann.key_user_id, membership))
                .await
                .is_err()
        );
        let elsewhere = with(&sent, "/state_key", "@ben:third.example");
        assert!(complete(&server, &elsewhere, &returned).await.unwrap_err().contains("state_key"));
        assert!(
            complete(&server, &sent, &with(&returned, "/signatures", json!({})))
                .await
                .unwrap_err()
                .contains("missing")
        );
        assert!(co_sign(&remote, &elsewhere).await.unwrap_err().contains("namespace"));
    }
    assert!(co_sign(&remote, &message(&ann.key_user_id)).await.is_err());
    let neighbour = key_of(&server, "@_bridge_ben:localhost").await.key_user_id;
    assert_eq!(
        verify(&remote, &[sign(&server, &member(&ann.key_user_id, &neighbour, "invite")).await])
            .await,
        [Valid]
    );
}

#[tokio::test]
async fn a_restricted_join_needs_the_signature_of_whoever_authorised_it() {
    let ((server, ann), remote) = (with_ann().await, serve_remote().await);
    let ben = key_of(&remote, "@ben:remote.example").await.key_user_id;
    let join = with(
        &member(&ben, &ben, "join"),
        "/content/join_authorised_via_users_server",
        ann.key_user_id,
    );
    assert!(co_sign(&server, &join).await.unwrap_err().contains("missing"));
    let asked = sign(&remote, &join).await;
    let granted = co_sign(&server, &asked).await.unwrap();
    let bens = granted["signatures"]["remote.example"]
        .as_object()
        .unwrap()
        .values()
        .next()
        .unwrap()
        .clone();
    let one_bad = with(&granted, &format!("/signatures/localhost/ed25519:{}", ann.key), bens);
    assert_eq!(
        verify(&remote, &[asked, granted, one_bad]).await,
        [BadSignature, Valid, BadSignature]
    );
}

#[tokio::test]
async fn a_co_signature_is_never_the_senders_own() {
    let (server, ann) = with_ann().await;
    for sender in [ann.key_user_id.clone(), format!("@{}:remote.example", ann.key)] {
        let mut events = Vec::new();
        for target in ["@_bridge_ann:localhost", &ann.key_user_id] {
            events.extend(["invite", "ban"].map(|membership| member(&sender, target, membership)));
        }
        for event in events {
            let refusal = co_sign(&server, &event).await.unwrap_err();
            assert!(refusal.contains("own signature"), "{refusal} for {event}");
        }
    }
    let join = member(&ann.key_user_id, &ann.key_user_id, "join");
    let join = with(&join, "/content/join_authorised_via_users_server", &*ann.key_user_id);
    let refusal = co_sign(&server, &sign(&server, &join).await).await.unwrap_err();
    assert!(refusal.contains("own signature"), "{refusal}");
}
