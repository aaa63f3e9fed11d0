//! Calls as Tuwunel, continuwuity and Spindle make them, by their source.

use keywell_testkit::{Backend, Deployment, HS_TOKEN, Reply};
use serde_json::json;

use crate::{BINARY, stocked};

#[tokio::test]
async fn a_token_may_stand_unescaped_in_the_query_beside_the_header() {
    for token in ["a+b", "a&b=c", "a%41", "a#b"] {
        let deployment = Deployment::new(BINARY, Backend::Embedded).await;
        deployment.set_registration_field("hs_token", token);
        let server = deployment.serve(&[]).await;
        for (in_query, status) in [(token, 200), ("other", 403)] {
            let claim = server
                .http
                .post(&format!("/_matrix/app/v1/keys/claim?access_token={in_query}"), "{}");
            assert_eq!(Reply::to(claim.bearer_auth(token)).await.status, status, "{token}");
        }
    }
}

#[tokio::test]
async fn spindles_claims_and_queries_are_answered() {
    let server = crate::serve(Backend::Embedded, &[]).await;
    let (device, keys) = stocked(&server, "ann", 1).await;
    let call = async |route: &str, body| {
        let path = format!("/_matrix/app/v1/unstable/org.matrix.{route}");
        Reply::to(server.http.post(&path, body).bearer_auth(HS_TOKEN)).await.ok()
    };
    let claimed =
        call("msc3983/keys/claim", json!({&device.user_id: {"GHOST": ["signed_curve25519"]}}))
            .await;
    assert_eq!(claimed[&device.user_id]["GHOST"][&keys[0].id], keys[0].value);
    let found = call("msc3984/keys/query", json!({"device_keys": {&device.user_id: []}})).await;
    assert_eq!(found["device_keys"][&device.user_id]["GHOST"], device.device_keys());
}
