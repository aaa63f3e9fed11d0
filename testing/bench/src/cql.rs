//! One read and one conditional write through the driver, and nothing else: what a claim would
//! cost without the shard logs.
//!
//! It makes a table of its own in the keyspace, and drops it when it is done.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use futures_util::{TryStreamExt, future::try_join_all, stream};
use keywell_store::scylla::ScyllaConfig;
use scylla::{
    client::session::Session,
    value::{CqlValue, Row},
};

const CREATE: &str = "CREATE TABLE IF NOT EXISTS bare_loop \
    (device int PRIMARY KEY, version blob, head blob, stock blob) \
    WITH compaction = {'class': 'LeveledCompactionStrategy'}";
const DROP: &str = "DROP TABLE IF EXISTS bare_loop";
const DEVICES: usize = 10_000;
/// As for a device with 50 keys.
const HEAD_BYTES: usize = 24;
const STOCK_BYTES: usize = 50 * 105;

/// Prints writes a second. No two callers share a row, and a single caller keeps to one.
pub async fn run(node: &str, keyspace: &str, callers: usize, duration: Duration) -> Result<()> {
    ensure!((1..=DEVICES).contains(&callers), "there can be 1 to {DEVICES} callers");
    let session = Arc::new(ScyllaConfig::new(vec![node.into()], keyspace.into()).session().await?);
    session.use_keyspace(keyspace, true).await?;
    let share = if callers == 1 { 1 } else { DEVICES / callers };
    session.query_unpaged(CREATE, ()).await?;
    fill(&session, callers * share).await?;
    let rate = measure(&session, callers, share, duration).await;
    session.query_unpaged(DROP, ()).await?;
    println!("{:.0}", rate?);
    Ok(())
}

async fn fill(session: &Session, devices: usize) -> Result<()> {
    let insert = "INSERT INTO bare_loop (device, version, head, stock) VALUES (?, ?, ?, ?)";
    let insert = &session.prepare(insert).await?;
    let add = |device| async move {
        let cells = [16, HEAD_BYTES, STOCK_BYTES];
        let [version, head, stock] =
            cells.map(|bytes| Vec::<u8>::from_iter(rand::random_iter().take(bytes)));
        session.execute_unpaged(insert, (device, version, head, stock)).await?;
        Ok(())
    };
    stream::iter((0..devices as i32).map(Ok)).try_for_each_concurrent(64, add).await
}

async fn measure(
    session: &Arc<Session>,
    callers: usize,
    share: usize,
    duration: Duration,
) -> Result<f64> {
    let read = "SELECT version, head, stock FROM bare_loop WHERE device = ?";
    let mut read = session.prepare(read).await?;
    read.set_use_cached_result_metadata(true);
    let write = "UPDATE bare_loop SET version = ?, head = ? WHERE device = ? IF version = ?";
    let write = session.prepare(write).await?;
    let started = Instant::now();
    let call = |caller: usize| {
        let (session, read, write) = (session.clone(), read.clone(), write.clone());
        tokio::spawn(async move {
            let mut writes = 0u32;
            while started.elapsed() < duration {
                let device = (caller * share + rand::random_range(0..share)) as i32;
                let found = session.execute_unpaged(&read, (device,)).await?;
                let (version, head, _): (Vec<u8>, Vec<u8>, Vec<u8>) =
                    found.into_rows_result()?.single_row()?;
                let values = (rand::random::<[u8; 16]>(), head, device, version);
                let result = session.execute_unpaged(&write, values).await?.into_rows_result()?;
                let applied =
                    result.first_row::<Row>()?.columns[0] == Some(CqlValue::Boolean(true));
                ensure!(applied, "something else writes to the table bare_loop");
                writes += 1;
            }
            Ok(writes)
        })
    };
    let writes: u32 = try_join_all((0..callers).map(call)).await?.into_iter().sum::<Result<_>>()?;
    Ok(f64::from(writes) / started.elapsed().as_secs_f64())
}
