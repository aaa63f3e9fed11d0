//! The admin port, and what may appear there and in logs.

use keywell_testkit::{
    AS_TOKEN, Backend, CLAIM_PATH, Device, HS_TOKEN, Reply, Signal, on_both_stores,
};

use crate::{add_fallback, serve, stocked};

on_both_stores!(a_replica_is_ready_once_it_prints_its_addresses);

async fn a_replica_is_ready_once_it_prints_its_addresses(backend: Backend) {
    let server = serve(backend, &[]).await;
    for path in ["/healthz", "/readyz", "/metrics"] {
        assert_eq!(Reply::to(server.admin.get(path)).await.status, 200, "{path}");
    }
}

#[tokio::test]
async fn claims_are_counted_by_outcome_over_both_transports() {
    let server = serve(Backend::Embedded, &[]).await;
    let (mut device, _) = stocked(&server, "alice", 3).await;
    add_fallback(&server, &mut device).await;
    for _ in 0..4 {
        server.http.claim_keys(&device, 1).await;
    }
    server.grpc.claim_keys(&device, 1).await;
    server.grpc.claim_keys(&Device::ghost("nobody"), 1).await;

    for (outcome, count) in [("key", 3.0), ("fallback", 2.0), ("empty", 1.0), ("error", 0.0)] {
        let counted = server.metric("keywell_claims_total", &[("outcome", outcome)]).await;
        assert_eq!(counted, count, "{outcome}");
    }
}

/// An alert on an increase misses a counter that first appears at 1.
#[tokio::test]
async fn the_counters_to_alert_on_start_at_zero() {
    let metrics = serve(Backend::Embedded, &[]).await.metrics().await;
    for series in ["keywell_burnt_keys_total 0", r#"keywell_claims_total{outcome="error"} 0"#] {
        assert!(metrics.lines().any(|line| line == series), "no {series} in:\n{metrics}");
    }
}

#[tokio::test]
async fn metrics_name_no_user_and_logs_hold_no_token() {
    let mut server = serve(Backend::Embedded, &[]).await;
    let (device, _) = stocked(&server, "alice", 1).await;
    server.grpc.claim_keys(&device, 1).await;
    for path in [CLAIM_PATH, "/_matrix/app/v1/users/@_bridge_alice:localhost"] {
        for token in [HS_TOKEN, AS_TOKEN] {
            Reply::to(server.http.post(path, "{").query(&[("access_token", token)])).await;
        }
    }

    let metrics = server.metrics().await;
    assert!(!metrics.contains("alice") && !metrics.contains("GHOST"), "{metrics}");
    let exit = server.process.stop(Signal::SIGTERM).await;
    for output in [exit.stdout, exit.stderr, metrics] {
        assert!(!output.contains(HS_TOKEN) && !output.contains(AS_TOKEN), "{output}");
    }
}

#[tokio::test]
async fn an_answer_and_its_json_log_line_share_a_request_id() {
    let server = serve(Backend::Embedded, &["--log-format=json"]).await;
    let id_of = async |given: &str, path: &str| {
        let request =
            server.http.post(path, "{}").bearer_auth(HS_TOKEN).header("x-request-id", given);
        request.send().await.unwrap().headers()["x-request-id"].to_str().unwrap().to_owned()
    };
    assert_eq!(id_of("from-the-balancer", CLAIM_PATH).await, "from-the-balancer");
    let id = id_of("not plain", "/_matrix/app/v1/ping").await;
    let log = server.process.stderr();
    let mut lines =
        log.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap());
    assert!(
        id != "not plain" && lines.any(|it| it["span"]["request_id"] == id && it["status"] == 503),
        "{log}"
    );
    let answer =
        server.grpc.client().claim_keys(keywell_proto::v1::ClaimKeysRequest::default()).await;
    assert!(answer.unwrap().metadata().contains_key("x-request-id"));
}
