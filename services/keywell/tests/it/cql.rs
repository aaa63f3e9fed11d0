//! The sharded store's bare operations, on a real database.

use std::time::Duration;

use keywell_domain::{DeviceRef, HeadBytes, Listing};
use keywell_store::{
    Upkeep, random_version,
    scylla::{ScyllaConfig, ScyllaDatabase, ScyllaStore},
    sharded::{Database, END_ONLY, Entry, Origin, RowWrite, SegmentEnd, Sequel},
};
use keywell_testkit::{Backend, Deployment, Device, Server, Signal, eventually};

use crate::{BINARY, stocked};

pub fn config(deployment: &Deployment) -> ScyllaConfig {
    let (keyspace, cluster) = (deployment.keyspace(), &deployment.keyspace().cluster);
    ScyllaConfig {
        credentials: cluster.credentials.clone().map(|(user, password)| (user, password.into())),
        ..ScyllaConfig::new(cluster.nodes.clone(), keyspace.name.clone())
    }
}

/// Waits until `devices` has every change. A replica must be running.
pub async fn await_checkpoint(deployment: &Deployment) {
    let store = ScyllaStore::connect(&config(deployment)).await.unwrap();
    store.start(0).await.unwrap();
    eventually("a checkpoint", async || {
        tokio::time::sleep(Duration::from_millis(200)).await;
        let logs = store.report().await.unwrap().logs;
        logs.iter().all(|log| log.entries_behind == 0).then_some(())
    })
    .await;
}

/// Replaces the only replica with one that keeps this user's further changes in the log alone:
/// that log has a checkpoint under way, which waits for minutes before the next can start.
pub async fn hold_checkpoints(deployment: &Deployment, server: &mut Server, user_id: &str) {
    await_checkpoint(deployment).await;
    server.process.stop(Signal::SIGTERM).await.assert_success();
    let mut command = deployment.serve_command(&[]);
    command.env("KEYWELL_SCYLLA_SYNC_PERIOD", "2m");
    *server = Server::start(deployment, command).await;
    let filler = Device::new(user_id, "FILLER");
    server.http.upload(&filler.upload()).await.ok();
    server.await_metric("keywell_checkpoint_rows_total", 1.0).await;
    assert!(server.grpc.delete_device(&filler).await);
}

async fn database() -> (Deployment, ScyllaDatabase) {
    let deployment = Deployment::new(BINARY, Backend::Cluster).await;
    let database = ScyllaDatabase::connect(&config(&deployment)).await.unwrap();
    (deployment, database)
}

fn entry(position: u64) -> Entry {
    Entry { position, id: u64::MAX - position, heads: position.to_string().into() }
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn a_segment_takes_an_append_only_at_its_end_while_it_is_open_and_there() {
    let ((_deployment, database), segment) = (database().await, u64::MAX);
    let append = async |position, bodies: &'static str| {
        database.append(segment, &entry(position), &bodies.into()).await.unwrap()
    };
    let read = async |from, limit| {
        let page = database.read_segment(segment, from, limit).await.unwrap();
        (page.entries, page.end)
    };
    assert!(!append(5, "early").await);
    database.create_segment(segment, 5).await.unwrap();
    assert!(append(5, "").await && append(6, "bodies").await);
    assert!(!append(6, "again").await && !append(8, "ahead").await);
    assert_eq!(read(1, 2).await, (vec![entry(5), entry(6)], None));
    assert_eq!(
        read(6, 2).await,
        (vec![entry(6)], Some(SegmentEnd { next: 7, sequel: Sequel::Open }))
    );
    assert_eq!(database.read_bodies(segment, 6).await.unwrap(), Some("bodies".into()));

    let sequel = Sequel::Segment(1 << 63);
    assert!(!database.seal(segment, 6, sequel).await.unwrap());
    assert!(database.seal(segment, 7, sequel).await.unwrap());
    assert!(!append(7, "").await && !database.seal(segment, 7, Sequel::Closed).await.unwrap());
    assert_eq!(read(END_ONLY, 2).await, (vec![], Some(SegmentEnd { next: 7, sequel })));

    database.delete_segment(segment).await.unwrap();
    assert!(!append(5, "late").await && !append(7, "late").await);
    assert_eq!(read(1, 10).await, (vec![], None));
    assert_eq!(database.read_bodies(segment, 6).await.unwrap(), None);

    let entries = Vec::from_iter((1..=250).map(entry));
    database.write_history(segment, &entries).await.unwrap();
    let mut kept = Vec::new();
    while let page = database.read_history(segment, kept.len() as u64 + 1, 70).await.unwrap()
        && !page.is_empty()
    {
        kept.extend(page);
    }
    assert_eq!(kept, entries);
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn a_late_checkpoint_changes_nothing_and_one_of_heads_keeps_the_bodies() {
    let (_deployment, database) = database().await;
    let devices = Vec::from_iter((10..74).map(|id| DeviceRef::stored("@a:b", &id.to_string())));
    let write = async |timestamp: u64, stock: Option<&'static str>, listing| {
        let rows = devices.iter().map(|device| RowWrite {
            device: device.clone(),
            timestamp,
            head: HeadBytes::from_slice(&[1, timestamp as u8]),
            origin: Origin { position: timestamp, version: random_version() },
            bodies: [None, stock.map(Into::into), None],
            listing,
        });
        database.write_rows(&Vec::from_iter(rows)).await.unwrap();
    };
    write(2, Some("new"), Listing::Add).await;
    write(3, None, Listing::Unchanged).await;
    write(1, Some("old"), Listing::Remove).await;

    let row = database.read_row(&devices[0], true).await.unwrap().unwrap();
    assert_eq!((&row.head[..], row.written_at, row.origin.unwrap().position), (&[1, 3][..], 3, 3));
    assert_eq!(row.bodies, ["", "new", ""]);
    assert_eq!(database.list_devices("@a:b", "", 100).await.unwrap(), devices);
    let (mut from, mut scanned) = (Some(i64::MIN), Vec::new());
    while let Some(token) = from {
        let page = database.scan_rows(token, 10).await.unwrap();
        scanned.extend(page.rows.into_iter().map(|(device, _)| device));
        from = page.next;
    }
    scanned.sort_by(|a, b| a.as_str().cmp(b.as_str()));
    assert_eq!(scanned, devices);
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn checkpoints_draw_no_warning_and_statements_are_counted() {
    let deployment = Deployment::new(BINARY, Backend::Cluster).await;
    let server = deployment.serve(&[]).await;
    let names = Vec::from_iter((0..120).map(|number| number.to_string()));
    let uploads = names.iter().zip(0..).map(|(name, number)| stocked(&server, name, number % 30));
    let mut devices = futures_util::future::join_all(uploads).await;
    await_checkpoint(&deployment).await;
    devices.retain(|(_, keys)| !keys.is_empty());
    let claims = devices.iter().map(|(device, _)| server.http.claim_key(device));
    assert!(!futures_util::future::join_all(claims).await.contains(&None));
    await_checkpoint(&deployment).await;

    assert!(!server.process.stderr().contains("the database warns"));
    let count = async |table, kind| {
        server.metric("keywell_cql_statements_total", &[("table", table), ("kind", kind)]).await
    };
    assert!(count("devices", "write").await >= (names.len() + devices.len()) as f64);
    assert!(count("logs", "conditional").await >= 2.0);
    assert_eq!(count("devices", "conditional").await, 0.0);
}
