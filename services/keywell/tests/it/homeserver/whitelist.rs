//! `ip_range_whitelist` binds the `as_token` here as it does on Synapse.

use keywell_testkit::{AS_TOKEN, Backend, Deployment, Device, Peer, Reply};
use serde_json::json;

use crate::BINARY;

const PROXIED: &str = "/_matrix/client/v3/joined_rooms";

#[tokio::test]
async fn the_as_token_works_only_from_listed_addresses() {
    let (deployment, homeserver) =
        (Deployment::new(BINARY, Backend::Embedded).await, Peer::start().await);
    let (url, behind_proxy) =
        (format!("--homeserver-url={}", homeserver.url), "--client-address-header=X-Forwarded-For");
    for (range, flags, forwarded_for, status) in [
        ("127.0.0.1", &[&*url][..], "192.0.2.1", 200),
        ("192.0.2.0/24", &[&url], "192.0.2.1", 401),
        ("192.0.2.0/24", &[&url, behind_proxy], "198.51.100.1, 192.0.2.1", 200),
        ("192.0.2.0/24", &[&url, behind_proxy], "192.0.2.1, 198.51.100.1", 401),
    ] {
        deployment.set_registration_field("ip_range_whitelist", json!([range]));
        let server = deployment.serve(flags).await;
        let request = || server.http.get(PROXIED).header("x-forwarded-for", forwarded_for);
        assert_eq!(Reply::to(request().bearer_auth(AS_TOKEN)).await.status, status);
        assert_eq!(Reply::to(request().query(&[("access_token", AS_TOKEN)])).await.status, status);
        assert_eq!(Reply::to(request().bearer_auth("a user's own")).await.status, 200);
        let after_semicolon = server.http.get(&format!("{PROXIED}?a=b;access_token={AS_TOKEN}"));
        assert_eq!(
            Reply::to(after_semicolon.header("x-forwarded-for", forwarded_for)).await.status,
            status
        );
        Reply::to(request().header("content-type", "application/x-www-form-urlencoded")).await.ok();
        let is_form = homeserver.received().pop().unwrap().headers["content-type"]
            == "application/x-www-form-urlencoded";
        assert_eq!(is_form, status == 200);
        let over_grpc = server.grpc.upload(&Device::ghost("ann").upload()).await;
        assert_eq!(over_grpc.is_ok(), range == "127.0.0.1", "{over_grpc:?}");
        deployment.operate(&["status"]).await.assert_success();
    }
    deployment.set_registration_field("ip_range_whitelist", json!(["the office"]));
    deployment.refused_start(&[]).await.assert_failure_naming("ip_range_whitelist");
}
