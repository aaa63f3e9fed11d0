//! `keywell status`, and the other commands that report.

use std::collections::BTreeSet;

use keywell_testkit::{
    Backend, Bridge, Deployment, Device, Key, Process, Reply, Server, Signal, Upload, eventually,
    on_both_stores,
};
use serde_json::{Value, json};

use crate::{BINARY, add_fallback, formats, stocked};

on_both_stores!(
    the_totals_follow_every_kind_of_write_through_a_kill_and_a_restore_epoch,
    devices_are_listed_in_pages_with_none_left_out,
    #[ignore = "needs tar: run scripts/test"]
    a_store_without_totals_is_counted_while_it_changes,
);

async fn report(deployment: &Deployment, arguments: &[&str]) -> Value {
    let exit = deployment.operate(&[arguments, &["--json"]].concat()).await;
    exit.assert_success();
    serde_json::from_str(&exit.stdout).unwrap()
}

async fn status_of(deployment: &Deployment, server: &Server) -> Value {
    report(deployment, &["status", "--grpc-url", &server.grpc.url]).await
}

/// Devices, keys, and the devices that are empty, on their fallback key, and low.
fn totals(status: &Value) -> [u64; 5] {
    assert_eq!(status["exact"], true);
    ["devices", "one_time_keys", "empty_devices", "fallback_devices", "low_devices"]
        .map(|name| status[name].as_u64().unwrap())
}

async fn once_counted(deployment: &Deployment, server: &Server) -> [u64; 5] {
    let exact = async || Some(status_of(deployment, server).await).filter(|it| it["exact"] == true);
    totals(&eventually("the store to be counted", exact).await)
}

fn plain(user_id: &str, device_id: &str, keys: usize) -> Upload {
    let key = |number| Key::new(&format!("k:{number}"), format!("key number {number}"));
    Device::new(user_id, device_id).top_up().keys(&Vec::from_iter((0..keys).map(key)))
}

async fn the_totals_follow_every_kind_of_write_through_a_kill_and_a_restore_epoch(
    backend: Backend,
) {
    let (deployment, bridge) = (Deployment::new(BINARY, backend).await, Bridge::start().await);
    let server = deployment.serve(&["--low-key-threshold=5", &bridge.flag()]).await;
    assert_eq!(totals(&status_of(&deployment, &server).await), [0; 5]);
    let (full, _) = stocked(&server, "full", 9).await;
    let (mut drained, _) = stocked(&server, "drained", 2).await;
    let (deleted, _) = stocked(&server, "deleted", 4).await;
    add_fallback(&server, &mut drained).await;
    server.http.upload(&plain("@_bridge_plain:localhost", "D", 3)).await.ok();
    server.http.claim_keys(&full, 1).await;
    server.http.claim_keys(&drained, 2).await;
    server.grpc.delete_device(&deleted).await;
    server.http.claim_keys(&deleted, 1).await;

    let is_ok = async || {
        Some(status_of(&deployment, &server).await).filter(|it| it["bridge"]["state"] == "ok")
    };
    let status = eventually("the bridge to take a count", is_ok).await;
    assert_eq!(totals(&status), [3, 11, 1, 1, 2]);
    assert_eq!((status["claims"]["answered_share"].as_f64().unwrap() * 3.0).round(), 2.0);
    assert_eq!(
        (&status["verdict"], &status["registration_id"]),
        (&json!("ready"), &json!("test-bridge"))
    );
    server.await_metric("keywell_one_time_keys", 11.0).await;
    let public = Reply::to(server.admin.get("/status.json")).await.ok();
    assert_eq!(totals(&public), totals(&status));
    let counters = &public["claim_counters"];
    assert_eq!(counters["outcomes"]["key"], 2, "{counters}");
    let all = counters["buckets"].as_array().unwrap().last().unwrap();
    assert!(all["bound_seconds"].is_null() && all["requests"] == 3, "{counters}");
    assert!(!public.to_string().contains("_bridge_"), "{public}");

    let mut server = server.restart(Signal::SIGKILL).await;
    assert_eq!(totals(&status_of(&deployment, &server).await), [3, 11, 1, 1, 2]);
    server.process.stop(Signal::SIGTERM).await.assert_success();
    let stopped = report(&deployment, &["status"]).await;
    assert_eq!((&totals(&stopped)[..4], &stopped["claims"]), (&[3, 11, 1, 1][..], &Value::Null));
    let text = deployment.operate(&["status"]).await.stdout;
    assert!(text.starts_with("Not ready\n"), "{text}");
    assert!(text.contains("with keys    2 (66%)") && text.contains("One-time keys  11"), "{text}");

    let server = deployment.serve(&["--restore-epoch=1"]).await;
    stocked(&server, "later", 2).await;
    assert_eq!(once_counted(&deployment, &server).await, [4, 2, 3, 1, 4]);
}

async fn a_store_without_totals_is_counted_while_it_changes(backend: Backend) {
    // The fixture has two keys for each, and more than one step of the count takes.
    let devices = if backend == Backend::Embedded { 4500 } else { 500 };
    let user = |number: u64| format!("@_bridge_{number}:localhost");
    let deployment = formats::unpack(backend, &formats::fixture_of(backend, "uncounted/1")).await;
    let server = deployment.serve(&[]).await;
    for number in (0..devices).step_by(devices as usize / 50) {
        server.http.claim(json!({user(number): {"D": ["k", "k"]}})).await.ok();
    }
    let server = server.restart(Signal::SIGKILL).await;
    assert_eq!(
        once_counted(&deployment, &server).await,
        [devices, 2 * devices - 100, 50, 0, devices]
    );
}

async fn devices_are_listed_in_pages_with_none_left_out(backend: Backend) {
    const USER: &str = "@_bridge_many:localhost";
    let deployment = Deployment::new(BINARY, backend).await;
    let server = deployment.serve(&[]).await;
    let name = |number: u32| format!("{number:04}\u{1b}");
    server.grpc.load(&Vec::from_iter((0..1100).map(|it| plain(USER, &name(it), 1)))).await;
    let emptied = BTreeSet::from_iter((0..1100).step_by(100).map(name));
    let claims = serde_json::Map::from_iter(emptied.iter().map(|id| (id.clone(), json!(["k"]))));
    server.http.claim(json!({USER: claims})).await.ok();

    let list = async |arguments: &[&str]| {
        let (mut ids, mut after) = (BTreeSet::new(), "0.".to_owned());
        loop {
            let asked = ["device", "list", "--grpc-url", &server.grpc.url, "--after", &after];
            let page = report(&deployment, &[&asked, arguments].concat()).await;
            let devices = page["devices"].as_array().unwrap();
            ids.extend(devices.iter().map(|it| it["device_id"].as_str().unwrap().to_owned()));
            let Some(next) = page["next"].as_str() else { return ids };
            after = next.into();
        }
    };
    assert_eq!(list(&[USER, "--limit=450"]).await, (0..1100).map(name).collect());
    assert_eq!(list(&["--empty", "--limit=1000"]).await, emptied);
    assert_eq!(list(&[USER, "--empty", "--limit=4"]).await, emptied);
    let text = deployment.operate(&["device", "list", USER, "--limit=2"]).await.stdout;
    assert!(text.contains(r"0001\u{1b}") && text.ends_with("--after 2\n"), "{text}");
    deployment.operate(&["device", "list"]).await.assert_failure_naming("--empty");
}

#[tokio::test]
async fn every_command_that_reports_has_json() {
    let (deployment, bridge) =
        (Deployment::new(BINARY, Backend::Embedded).await, Bridge::start().await);
    bridge.answer_all(503);
    let server = deployment.serve(&[&bridge.flag()]).await;
    server.http.transaction("t1", json!({"events": [{"type": "m.x"}]})).await.ok();
    let is_failing = async || {
        Some(report(&deployment, &["status"]).await).filter(|it| it["bridge"]["state"] == "failing")
    };
    assert_eq!(eventually("a failure", is_failing).await["transactions"]["waiting"], 1);
    let waiting = report(&deployment, &["transactions", "list"]).await;
    assert_eq!(waiting["transactions"][0]["homeserver_id"], "t1");

    stocked(&server, "ann", 3).await;
    let device = Device::ghost("ann").message();
    let found =
        report(&deployment, &["device", "inspect", &device.user_id, &device.device_id]).await;
    assert_eq!(found["one_time_keys"]["signed_curve25519"], 3);
    assert_eq!(report(&deployment, &["config", "check"]).await["valid"], true);

    let doctor = deployment.operate(&["doctor", "--json"]).await;
    let findings: Value = serde_json::from_str(&doctor.stdout).unwrap();
    let failed = findings["checks"].as_array().unwrap().iter().filter(|it| it["result"] == "fail");
    assert_eq!((failed.count() > 0, doctor.status.code()), (true, Some(1)));
}

#[tokio::test]
async fn config_show_names_each_source_and_no_secret() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    deployment.write(
        "settings.toml",
        "server-name = 'file.example'\nlog-level = 'warn'\ngrpc-token = 'hunter1'",
    );
    let show = async |flags: &[&str]| {
        let mut command = deployment.command("config");
        command.arg("show").arg("--config=settings.toml").args(flags);
        command.args(["--restore-epoch=3", "--scylla-password=hunter2"]);
        command.env("KEYWELL_DRAIN_DELAY", "7s").env("KEYWELL_RESTORE_EPOCH", "2");
        let exit = Process::run(&mut command).await;
        assert!(exit.status.success() && !exit.stdout.contains("hunter"), "{exit:?}");
        exit.stdout
    };
    let settings: Value = serde_json::from_str(&show(&["--json"]).await).unwrap();
    for (name, value, source) in [
        ("restore-epoch", json!("3"), "flag"),
        ("drain-delay", json!("7s"), "variable"),
        ("server-name", json!("file.example"), "file"),
        ("log-level", json!("warn"), "file"),
        ("grpc-token", json!("(hidden)"), "file"),
        ("low-key-threshold", json!("50"), "default"),
        ("bridge-url", Value::Null, "default"),
    ] {
        assert_eq!(settings[name], json!({"value": value, "source": source}), "{name}");
    }
    assert!(show(&[]).await.contains("KEYWELL_DRAIN_DELAY"));
}
