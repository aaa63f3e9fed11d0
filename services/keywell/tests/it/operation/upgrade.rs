//! `keywell migrate` on a keyspace of schema 2, whose replicas write `devices` directly.

use futures_util::future::join_all;
use keywell_proto::v1::WatchCountsRequest;
use keywell_testkit::{Deployment, Device, Key, Process, Signal};

use crate::{
    cql::{await_checkpoint, config},
    formats::{self, USER},
    relay::{cursors::first_format, watch::Worker},
};

/// The keyspace, its device, and that device's spent and unclaimed keys.
async fn older_keyspace() -> (Deployment, Device, [Vec<Key>; 2]) {
    let folder = formats::fixture("formats/1/cluster");
    let expected = formats::expected_in(&folder);
    let keys = ["spent", "unclaimed"].map(|name| formats::keys(&expected[name]));
    (formats::unmigrated(&folder).await, Device::new(USER, "KEPT"), keys)
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn migrate_fences_the_older_replicas_and_several_may_race_to() {
    let (deployment, device, [_, keys]) = older_keyspace().await;
    let session = config(&deployment).session().await.unwrap();
    session.use_keyspace(&deployment.keyspace().name, true).await.unwrap();
    let row = format!("WHERE user_id = '{USER}' AND device_id = 'KEPT'");
    let read = async |columns: &str| {
        let rows = session.query_unpaged(format!("SELECT {columns} FROM devices {row}"), ()).await;
        rows.unwrap().into_rows_result().unwrap().single_row::<(Vec<u8>,)>().unwrap().0
    };
    // Their claim. One that still runs has it prepared.
    let claim = format!("UPDATE devices SET version = ?, head = ? {row} IF version = ?");
    let prepared = session.prepare(&*claim).await.unwrap();
    let (head, version) = (read("head").await, vec![7_u8; 16]);

    deployment.refused_start(&[]).await.assert_failure_naming("keywell migrate");
    deployment.operate(&["resync"]).await.assert_failure_naming("keywell migrate");
    session.execute_unpaged(&prepared, (&version, &head, read("version").await)).await.unwrap();
    assert_eq!(read("version").await, version, "only `migrate` may fence them");

    let mut racers =
        [(); 3].map(|()| Process::spawn(deployment.migrate_command().arg("--log-shards=4")));
    for exit in join_all(racers.iter_mut().map(Process::wait)).await {
        exit.assert_success();
    }
    let late = (&version, vec![0_u8], &version);
    let refusals = [
        session.execute_unpaged(&prepared, &late).await,
        session.query_unpaged(claim, &late).await,
    ];
    for refusal in refusals.map(|result| result.unwrap_err().to_string()) {
        assert!(refusal.contains("version"), "{refusal}");
    }
    assert_eq!(read("head").await, head);
    // They read only format 1, so these end their readiness and their deliveries.
    let registers = deployment.keyspace().select_as_json("name, value", "registers").await;
    for name in ["restore-epoch", "transactions/lease"] {
        let raised = format!(r#"{{"name": "{name}", "value": "0x02"#);
        assert!(registers.iter().any(|row| row.starts_with(&raised)), "{name}");
    }

    let (first, second) = tokio::join!(deployment.serve(&[]), deployment.serve(&[]));
    assert_eq!(first.http.claim_keys(&device, 1).await, keys[..1]);
    assert_eq!(second.http.claim_keys(&device, 1).await, keys[1..2]);
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn cursors_and_rows_carry_over_and_outlast_a_checkpoint() {
    let (deployment, device, [spent, keys]) = older_keyspace().await;
    let cursor = first_format(keywell_store::now_ms() * 1000);
    Process::run(&mut deployment.migrate_command()).await.assert_success();
    let server = deployment.serve(&[]).await;
    let mut worker =
        Worker::start(&server, WatchCountsRequest { cursor, ..Default::default() }).await;
    assert!(worker.was_resynchronised);

    assert_eq!(server.grpc.claim_keys(&device, 1).await, keys[..1]);
    worker.await_count(USER, Some(17)).await;
    await_checkpoint(&deployment).await;
    let server = server.restart(Signal::SIGKILL).await;
    let again = device.top_up().keys(&spent).keys(&keys[..1]);
    assert_eq!(server.http.upload(&again).await.count(), 17);
    assert_eq!(server.grpc.claim_keys(&device, 17).await, keys[1..]);
}
