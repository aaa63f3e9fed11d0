//! `keywell user erase`.

use std::{path::Path, time::Duration};

use keywell_proto::v1;
use keywell_testkit::{
    Backend, Bridge, Deployment, Device, Key, MASTER_KEY_FLAG, Server, Signal, eventually,
    on_both_stores,
};
use serde_json::{Value, json};

use crate::{
    BINARY, add_fallback, cql::await_checkpoint, relay::refuse_poison, stocked,
    workers::FOR_WORKERS,
};

const NUMBER: &str = "15551234567";
const ANN: &str = "@_bridge_15551234567:localhost";

on_both_stores!(
    messages_reminders_and_account_keys_go_and_events_stay,
    a_replayed_upload_revives_no_spent_key,
    no_reader_of_counts_hears_of_an_erased_user,
);

fn message(to: &str, body: &str) -> Value {
    json!({"to_user_id": to, "to_device_id": "GHOST", "type": "m.x", "content": {"body": body}})
}

fn files_with_number(path: &Path) -> Vec<String> {
    match path.read_dir() {
        Ok(entries) => {
            entries.flatten().flat_map(|entry| files_with_number(&entry.path())).collect()
        }
        Err(_) => {
            let text =
                String::from_utf8_lossy(&std::fs::read(path).unwrap_or_default()).into_owned();
            Vec::from_iter(text.contains(NUMBER).then(|| path.display().to_string()))
        }
    }
}

async fn create_account_key(server: &Server) {
    let request = v1::GetOrCreateAccountKeysRequest { user_ids: vec![ANN.into()] };
    server.grpc.accounts().get_or_create_account_keys(request).await.unwrap();
}

/// In a new backup, or in the registers.
async fn is_named(deployment: &Deployment, backend: Backend) -> bool {
    if backend == Backend::Cluster {
        let hex = String::from_iter(NUMBER.bytes().map(|byte| format!("{byte:02x}")));
        let rows = deployment.keyspace().rows_as_json("registers").await;
        return rows.iter().any(|row| row.contains(NUMBER) || row.contains(&hex));
    }
    let file = deployment.dir().join("backup");
    std::fs::remove_file(&file).ok();
    deployment.operate(&["backup", "backup"]).await.assert_success();
    !files_with_number(&file).is_empty()
}

async fn messages_reminders_and_account_keys_go_and_events_stay(backend: Backend) {
    let (deployment, bridge) = (Deployment::new(BINARY, backend).await, Bridge::start().await);
    refuse_poison(&bridge, 400);
    let mut server = deployment.serve(&[&bridge.flag(), MASTER_KEY_FLAG]).await;
    let (device, _) = stocked(&server, NUMBER, 2).await;
    bridge.await_count(&device, 2).await;
    create_account_key(&server).await;
    let bob = message("@_bridge_bob:localhost", "for Bob");
    server.http.transaction("1", json!({"to_device": [message(ANN, "poison"), bob]})).await.ok();
    server.await_metric("keywell_set_aside_items", 1.0).await;
    bridge.await_transaction(|body| body["to_device"][0] == bob).await;

    bridge.answer_all(503);
    let event = json!({"event_id": "$1", "sender": ANN});
    let body = json!({"events": [event], "to_device": [message(ANN, "waits"), bob], "device_lists": {"changed": [ANN]}});
    server.http.transaction("2", body).await.ok();
    server.process.stop(Signal::SIGTERM).await;
    let server = deployment.serve(&[&bridge.flag(), MASTER_KEY_FLAG, FOR_WORKERS]).await;
    // Over what a queue's head holds, so that some are in pages.
    let many = vec![message(ANN, &"x".repeat(1000)); 200];
    server.http.transaction("3", json!({"to_device": many})).await.ok();
    server.http.transaction("4", json!({"to_device": [bob, message(ANN, "recent")]})).await.ok();

    let erased =
        deployment.report(&["user", "erase", ANN, ANN, "--grpc-url", &server.grpc.url]).await;
    let expected = json!([{
        "user_id": ANN, "devices": 1, "homeserver_devices": null, "waiting_messages": 202,
        "set_aside_messages": 1, "reminders": 1, "account_keys": 1, "kept_events": 1, "error": null,
    }]);
    assert_eq!(erased["users"], expected);
    assert!(is_named(&deployment, backend).await, "the room's event is still there");
    let log = server.process.stderr();
    assert!(
        log.contains(r#"rpc="EraseUsers" token="operator" caller=127.0.0.1"#)
            && !log.contains(NUMBER),
        "{log}"
    );

    // The one transaction that may change between attempts: it keeps its ID, and loses the user.
    let before = bridge.attempts().len();
    bridge.answer_all(200);
    server.http.ping().await;
    let later = eventually("the event", async || {
        let taken =
            bridge.attempts().into_iter().skip(before).filter(|it| it.answered == Some(200));
        let bodies = Vec::from_iter(taken.map(|it| it.json()));
        bodies.iter().any(|body| body["events"][0] == event).then_some(bodies)
    })
    .await;
    assert_eq!(json!(later).to_string().matches(NUMBER).count(), 1, "{later:?}");
    assert!(later.iter().any(|body| body["to_device"] == json!([bob])), "{later:?}");
    assert_eq!(deployment.report(&["status"]).await["workers"]["waiting_messages"], 1);
    eventually("the name to go", async || (!is_named(&deployment, backend).await).then_some(()))
        .await;
}

async fn a_replayed_upload_revives_no_spent_key(backend: Backend) {
    let deployment = Deployment::new(BINARY, backend).await;
    let mut server = deployment.serve(&[]).await;
    let (mut device, keys) = stocked(&server, NUMBER, 30).await;
    let replaced = add_fallback(&server, &mut device).await;
    add_fallback(&server, &mut device).await;
    for round in [10, 20] {
        assert_eq!(server.grpc.claim_keys(&device, 10).await, keys[round - 10..round]);
        let erased = deployment.report(&["user", "erase", ANN, "--now"]).await;
        assert_eq!(erased["users"][0]["devices"], 1);
        deployment
            .operate(&["device", "inspect", ANN, "GHOST"])
            .await
            .assert_failure_naming("doesn't hold");
        if backend == Backend::Cluster && round == 20 {
            expire_erased_row(&deployment).await;
        }
        server = server.restart(Signal::SIGKILL).await;
        let replay = device.upload().keys(&keys).fallback(&replaced);
        assert_eq!(server.http.upload(&replay).await.count(), 30 - round as u64);
    }
    if backend == Backend::Cluster {
        await_checkpoint(&deployment).await;
    }
    let server = server.restart(Signal::SIGKILL).await;
    assert_eq!(server.grpc.claim_keys(&device, 30).await, keys[20..]);
}

/// Does now what the row's time to live would do, which leaves a tombstone of its timestamp.
async fn expire_erased_row(deployment: &Deployment) {
    await_checkpoint(deployment).await;
    let keyspace = deployment.keyspace();
    assert_eq!(keyspace.rows_as_json("user_devices").await, [""; 0]);
    let rows = keyspace
        .select_as_json(
            "ttl(head) AS seconds, writetime(head) AS at, tail, stock, device_keys",
            "devices",
        )
        .await;
    let row: Value = serde_json::from_str(&rows[0]).unwrap();
    assert!((1..=86_400).contains(&row["seconds"].as_u64().unwrap()), "{row}");
    assert!(["tail", "stock", "device_keys"].iter().all(|cell| row[cell].is_null()), "{row}");
    let delete = format!(
        "DELETE FROM {}.devices USING TIMESTAMP {} WHERE user_id = '{ANN}' AND device_id = 'GHOST'",
        keyspace.name, row["at"]
    );
    keyspace.cluster.execute(&delete).await.unwrap();
}

async fn no_reader_of_counts_hears_of_an_erased_user(backend: Backend) {
    let deployment = Deployment::new(BINARY, backend).await;
    let server = deployment.serve(&[]).await;
    let watch =
        async |request| server.grpc.client().watch_counts(request).await.unwrap().into_inner();
    let cursor =
        watch(v1::WatchCountsRequest::default()).await.message().await.unwrap().unwrap().cursor;
    stocked(&server, NUMBER, 2).await;
    let deleted = Device::new(ANN, "DELETED");
    server.grpc.upload(&deleted.upload()).await.unwrap();
    assert!(server.grpc.delete_device(&deleted).await);
    deployment.report(&["user", "erase", ANN]).await;
    let (bob, _) = stocked(&server, "bob", 0).await;

    let everything = v1::WatchCountsRequest { start_with_all_devices: true, ..Default::default() };
    for request in [v1::WatchCountsRequest { cursor, ..Default::default() }, everything] {
        let (mut stream, mut users) = (watch(request).await, Vec::new());
        while users.is_empty() {
            let response = tokio::time::timeout(Duration::from_secs(60), stream.message()).await;
            let changes = response.unwrap().unwrap().unwrap().changes;
            users.extend(changes.into_iter().map(|it| it.device.unwrap().user_id));
        }
        users.dedup();
        assert_eq!(users, [&*bob.user_id]);
    }
    let empty = deployment.report(&["device", "list", "--empty"]).await;
    assert_eq!(empty["devices"].as_array().unwrap().len(), 1, "{empty}");
    assert_eq!(deployment.report(&["status"]).await["devices"], 1);
}

#[tokio::test]
async fn the_files_lose_the_id_at_once_or_by_themselves_and_other_users_keep_their_keys() {
    for (flags, erase, is_stopped) in [
        (&[][..], &["--now"][..], false),
        (&["--purge-erased-after=1s"], &[], false),
        (&[], &[MASTER_KEY_FLAG], true),
    ] {
        let deployment = Deployment::new(BINARY, Backend::Embedded).await;
        let server = deployment.serve(&[&[MASTER_KEY_FLAG], flags].concat()).await;
        let (bob, keys) = stocked(&server, "bob", 50).await;
        // With a further member, a key is stored as JSON, which names its signer.
        let mut device = Device::ghost(NUMBER);
        let odd = device
            .one_time_keys(50)
            .into_iter()
            .map(|key| Key::new(&key.id, device.sign(json!({"key": key.value["key"], "odd": 1}))));
        server.http.upload(&device.upload().keys(&Vec::from_iter(odd))).await.ok();
        create_account_key(&server).await;
        let mut server = server.restart(Signal::SIGTERM).await;
        server.http.claim_key(&device).await.unwrap();
        let folder = deployment.dir().join("keywell-data");
        let named = files_with_number(&folder).join(" ");
        assert!(["journal", "tables", "stocks"].iter().all(|it| named.contains(it)), "{named}");

        if is_stopped {
            server.process.stop(Signal::SIGKILL).await;
            deployment.operate(&["user", "erase", ANN]).await.assert_failure_naming("unfinished");
        }
        let erased = deployment.report(&[&["user", "erase", ANN], erase].concat()).await;
        if erased["files"] == "pending" {
            eventually("a purge", async || {
                server.process.stderr().contains("rewrote").then_some(())
            })
            .await;
        }
        assert_eq!(erased["files"] == "purged", flags.is_empty());
        assert_eq!(files_with_number(&folder), [""; 0]);
        let server = if is_stopped {
            server.start_again().await
        } else {
            server.restart(Signal::SIGKILL).await
        };
        assert_eq!(server.grpc.claim_keys(&bob, 50).await, keys);
    }
}

#[tokio::test]
async fn a_bad_id_erases_nobody_and_a_command_without_a_replica_is_logged() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    let mut server = deployment.serve(&[]).await;
    stocked(&server, NUMBER, 1).await;
    server.process.stop(Signal::SIGTERM).await;
    for bad in ["bob", "@bob:localhost\r", "@bob:localhost ", "@ann:localhost,@bob:localhost"] {
        deployment
            .operate(&["user", "erase", ANN, bad])
            .await
            .assert_failure_naming("nobody was erased");
    }
    deployment.operate(&["user", "erase", "@bob:localhost"]).await.assert_prints("Nothing held");
    let exit = deployment.operate(&["user", "erase", ANN]).await;
    exit.assert_prints("1 here");
    assert!(
        exit.stderr.contains(r#"rpc="EraseUsers" token="operator" caller=this-process"#),
        "{exit:?}"
    );
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn a_device_that_an_earlier_release_deleted_is_found() {
    let deployment = Deployment::new(BINARY, Backend::Cluster).await;
    let mut server = deployment.serve(&[]).await;
    let (device, _) = stocked(&server, NUMBER, 1).await;
    assert!(server.grpc.delete_device(&device).await);
    await_checkpoint(&deployment).await;
    server.process.stop(Signal::SIGTERM).await;
    let keyspace = deployment.keyspace();
    for statement in [
        "TRUNCATE {}.user_devices",
        "DELETE FROM {}.registers WHERE name = 'erasures/markers' IF EXISTS",
    ] {
        keyspace.cluster.execute(&statement.replace("{}", &keyspace.name)).await.unwrap();
    }
    let _server = server.start_again().await;
    deployment.report(&["user", "erase", ANN]).await;
    expire_erased_row(&deployment).await;
}
