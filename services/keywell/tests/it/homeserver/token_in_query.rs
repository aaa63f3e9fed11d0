//! `--bridge-token-in-query`, with a bridge that knows neither the header nor pings.

use keywell_testkit::{Backend, Bridge, Deployment, HS_TOKEN, Reply, eventually, json_answer};
use serde_json::json;

use super::serve_between;

const ON: &str = "--bridge-token-in-query=on";

#[tokio::test]
async fn every_request_to_the_bridge_has_the_token_and_no_log_or_error_does() {
    let (server, homeserver, bridge) = serve_between(&[ON, "--log-level=trace"]).await;
    // So long that a cut after 300 bytes would fall within the token.
    bridge.answer_with(|request| async move {
        json_answer(500, format!("{:>310} {}", request.target, request.target))
    });
    server.http.transaction("1", json!({"events": [{"type": "m.x"}]})).await.ok();
    let with_token = format!("/rooms/a?access_token={HS_TOKEN}");
    let forwarded =
        ["/users/a?b=c", &with_token].map(|it| server.http.get(it).bearer_auth(HS_TOKEN));
    let mut told = server.http.ping().await.text;
    for request in forwarded {
        told += &Reply::to(request).await.text;
    }
    assert!(told.contains("/users/a?b=c&access_token=<token>"), "{told}");
    eventually("a probe", async || bridge.probes().pop()).await;
    for request in bridge.received() {
        assert!(request.target.ends_with(&format!("access_token={HS_TOKEN}")), "{request:?}");
        assert_eq!(request.target.matches("access_token").count(), 1);
    }
    assert!(!(told + &server.process.stderr()).contains(&HS_TOKEN[..14]));
    Reply::to(server.http.get("/_matrix/client/versions").bearer_auth("own")).await.ok();
    assert_eq!(homeserver.received()[0].target, "/_matrix/client/versions");
}

#[tokio::test]
async fn doctor_suggests_the_flag_only_when_it_would_help() {
    let deployment = Deployment::new(crate::BINARY, Backend::Embedded).await;
    let bridge = Bridge::start().await;
    let doctor = async |flag| deployment.operate(&["doctor", &bridge.flag(), flag]).await.stdout;
    for knows_ping in [true, false] {
        bridge.answer_with(move |request| async move {
            let status = match request.target.ends_with(&format!("?access_token={HS_TOKEN}")) {
                _ if !knows_ping && request.target.contains("/ping") => 404,
                true => 200,
                false => 403,
            };
            json_answer(status, "{}")
        });
        let said = doctor("--bridge-token-in-query=off").await;
        assert!(
            said.contains("Set --bridge-token-in-query on") && !said.contains(HS_TOKEN),
            "{said}"
        );
        assert!(doctor(ON).await.contains("ok    bridge"));
    }
    bridge.answer_all(403);
    let said = doctor("--bridge-token-in-query=off").await;
    assert!(said.contains("the same hs_token") && !said.contains("in-query"), "{said}");
}
