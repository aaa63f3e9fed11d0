//! docs/adopting.md, there and back, with a real Synapse and a bridge that was running before.

use keywell_testkit::{
    Backend, Bridge, Deployment, Device, REGISTRATION_FILE, Signal, Synapse, free_port,
};
use serde_json::{Map, Value};

use super::{Terminal, page::Page, read};
use crate::BINARY;

/// The `name: value` lines of a YAML block.
fn fields(yaml: &str) -> Map<String, Value> {
    let field = |line: &str| {
        let (name, value) = line.trim().split_once(": ").expect(line);
        (name.into(), serde_json::from_str(value).unwrap_or_else(|_| value.into()))
    };
    yaml.lines().map(field).collect()
}

fn page(synapse: &Synapse, bridge: &Bridge) -> Page {
    let listener = format!("127.0.0.1:{}", free_port());
    let replacements = [
        ("http://synapse:8008", &*synapse.http.url),
        ("http://bridge:29318", &*bridge.url),
        ("keywell:8470", &listener),
        ("0.0.0.0:8470", &listener),
        ("example.org", "localhost"),
        ("registration.yaml", REGISTRATION_FILE),
    ];
    Page::new(&read("docs/adopting.md"), &replacements)
}

#[tokio::test]
#[ignore = "needs Synapse: run scripts/test"]
async fn a_bridge_adopts_keywell_and_leaves_it_by_the_page_alone() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    let bridge = Bridge::start().await;
    deployment.set_registration_field("url", &*bridge.url);
    let mut synapse = Synapse::start(&deployment).await;
    let (alice, mut device) = (synapse.register("alice").await, Device::ghost("veteran"));
    let (direct, old) = (synapse.log_in_ghost(&device).await, device.one_time_key());
    direct.upload(&device.upload().keys([&old])).await.ok();
    let mut idle = Device::ghost("idle");
    let idle_keys = idle.one_time_keys(50);
    synapse.register_ghost(&idle).await.upload(&idle.upload().keys(&idle_keys)).await.ok();
    deployment.write("users.txt", format!("{}\n{}\n", device.user_id, idle.user_id));
    let mut page = page(&synapse, &bridge);
    let listeners = ["KEYWELL_GRPC_LISTEN", "KEYWELL_ADMIN_LISTEN"];
    let listeners = listeners.map(|name| (name, "127.0.0.1:0".into())).into();
    let terminal = Terminal { deployment: deployment.clone(), listeners };

    // These replace the testkit's own, so that a feature that the page leaves out is off.
    let features = page.block("yaml");
    let (section, features) = features.split_once(":\n").unwrap();
    synapse.config["experimental_features"] = Map::new().into();
    synapse.config[section] = fields(features).into();
    deployment.write("keywell.toml", page.block("toml"));
    terminal.run(&page.step()).await;
    let mut server = terminal.serve(&page.step()).await;
    for (name, value) in fields(&page.block("yaml")) {
        deployment.set_registration_field(&name, value);
    }
    synapse.restart().await;
    terminal.watch(&page.step()).await;

    let new = device.one_time_keys(2);
    let upload = device.top_up().keys(&new);
    assert_eq!(direct.through(&server.http).upload(&upload).await.count(), 3);
    terminal.run(&page.step()).await;
    assert_eq!(synapse.one_time_key_rows().await, 0);
    assert_eq!(alice.claim_key(&device).await, Some(old));
    assert_eq!(alice.claim_key(&device).await.as_ref(), new.first());
    assert_eq!(alice.claim_key(&Device::ghost("yet_to_arrive")).await, None);
    terminal.watch(&page.step()).await;
    bridge.await_count(&device, 1).await;
    let content = serde_json::json!({"body": "hello"});
    alice.send_to_device("m.test", (&device.user_id, &device.device_id), &content).await;
    bridge.await_transaction(|body| body.to_string().contains("hello")).await;

    terminal.run(&page.step()).await;
    synapse.restart_with_url(&bridge.url).await;
    server.process.stop(Signal::SIGTERM).await.assert_success();
    assert_eq!(alice.claim_key(&device).await.as_ref(), new.last());
    assert!(idle_keys.contains(&alice.claim_key(&idle).await.unwrap()));
    page.finish();
}
