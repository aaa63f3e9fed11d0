//! One read and one conditional write through the driver, and nothing else.
//!
//! It runs on keywell's own rows, and writes each head back as it was.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use futures_util::{TryStreamExt, future::try_join_all};
use keywell_store::scylla::ScyllaConfig;
use scylla::value::{CqlValue, Row};

const KEY: &str = "WHERE user_id = ? AND device_id = ?";
type Record = (Vec<u8>, Vec<u8>, Option<Vec<u8>>, Option<Vec<u8>>);

/// Prints writes a second. No two callers share a row, and a single caller keeps to one.
pub async fn run(node: &str, keyspace: &str, callers: usize, duration: Duration) -> Result<()> {
    let session = Arc::new(ScyllaConfig::new(vec![node.into()], keyspace.into()).session().await?);
    session.use_keyspace(keyspace, true).await?;
    let rows = session.query_iter("SELECT user_id, device_id FROM user_devices", ()).await?;
    let mut devices: Vec<(String, String)> = rows.rows_stream()?.try_collect().await?;
    ensure!(devices.len() >= callers, "{keyspace} has only {} devices", devices.len());
    if callers == 1 {
        devices.truncate(1);
    }
    let mut read =
        session.prepare(format!("SELECT version, head, tail, stock FROM devices {KEY}")).await?;
    read.set_use_cached_result_metadata(true);
    let write = session
        .prepare(format!("UPDATE devices SET version = ?, head = ? {KEY} IF version = ?"))
        .await?;
    let started = Instant::now();
    let call = |own: &[(String, String)]| {
        let (session, read, write, own) =
            (session.clone(), read.clone(), write.clone(), own.to_vec());
        tokio::spawn(async move {
            let mut writes = 0u32;
            while started.elapsed() < duration {
                let (user_id, device_id) = &own[rand::random_range(0..own.len())];
                let found = session.execute_unpaged(&read, (user_id, device_id)).await?;
                let (version, head, ..): Record = found.into_rows_result()?.single_row()?;
                let values = (rand::random::<[u8; 16]>(), head, user_id, device_id, version);
                let result = session.execute_unpaged(&write, values).await?.into_rows_result()?;
                let applied =
                    result.first_row::<Row>()?.columns[0] == Some(CqlValue::Boolean(true));
                ensure!(applied, "something else writes to the keyspace");
                writes += 1;
            }
            Ok(writes)
        })
    };
    let shares = devices.chunks(devices.len() / callers).take(callers);
    let writes: u32 = try_join_all(shares.map(call)).await?.into_iter().sum::<Result<_>>()?;
    println!("{:.0}", f64::from(writes) / started.elapsed().as_secs_f64());
    Ok(())
}
