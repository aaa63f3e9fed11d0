//! PostgreSQL under the same conditions, and the bare disk.

use std::{fs, process::Command};

use anyhow::{Context, Result};
use keywell_loadtest::{DiskUse, Evictor};
use serde_json::Value;

use super::{CLAIM_ROWS, Cold, ensure_room};
use crate::rig::{Figures, Postgres, programs};

/// Its rows and indexes, and their log and sorts while it loads.
const POSTGRES_BYTES_A_KEY: u32 = 700;

pub async fn postgres(cold: &Cold<'_>, figures: &mut Figures) -> Result<()> {
    let devices = cold.postgres_devices;
    let folder = cold.folder(&format!("postgres-{devices}"))?;
    let (data, marker) = (folder.path.join("data"), folder.path.join("loaded"));
    if marker.exists() {
        println!("postgres reuses {}", folder.path.display());
    } else {
        folder.empty()?;
        ensure_room(&folder.path, devices, POSTGRES_BYTES_A_KEY).await?;
    }
    let postgres = Postgres::start_in(&folder.path, "256MB").await?;
    if !marker.exists() {
        eprintln!("postgres: loading {devices} devices");
        postgres.load_in_order_of(devices, "md5(device::text)").await?;
        fs::write(marker, "")?;
    }
    let evictor = Evictor::start(&data)?;
    let limit = |seconds: f64| format!("--time={}", seconds.ceil());
    postgres.pgbench(devices, 100, &limit(cold.warm_seconds)).await?;
    for (row, batch) in CLAIM_ROWS.into_iter().filter(|(row, _)| cold.wants(&[row])) {
        for _ in 0..cold.bench.rounds {
            let before = DiskUse::so_far(&data)?;
            let turn = postgres.pgbench(devices, batch, &limit(cold.turn_seconds)).await?;
            let disk = DiskUse::so_far(&data)?.since(before);
            anyhow::ensure!(
                turn.hit_share > 0.9,
                "PostgreSQL's devices ran out of keys: give it more"
            );
            let name = format!("postgres-{row}");
            turn.add_to(figures, &name);
            figures.add(&format!("{name}-reads"), disk.reads as f64 / turn.keys);
            figures.add(&format!("{name}-read-bytes"), disk.read_bytes as f64 / turn.keys);
            figures.add(&format!("{name}-written"), disk.written_bytes as f64 / turn.keys);
        }
    }
    evictor.stop()?;
    // So that the next start has nothing to replay.
    postgres.sql("CHECKPOINT").await.map(drop)
}

/// Random reads of 4 KB, past the page cache.
pub async fn fio(cold: &Cold<'_>, figures: &mut Figures) -> Result<()> {
    programs::require("fio", "fio").await?;
    let folder = cold.folder("fio")?;
    let common = format!(
        "--name=disk --filename=file --size={}m --rw=randread --bs=4k --direct=1 --time_based \
         --runtime={} --norandommap --group_reporting --output-format=json",
        cold.bench.size(4096),
        cold.turn_seconds.ceil()
    );
    let run = async |engine: &str| {
        let mut fio = Command::new("fio");
        fio.args(common.split(' ')).args(engine.split(' ')).current_dir(&folder.path);
        let printed = programs::output(&mut fio).await?;
        // Notes may come before it.
        let json: Value = serde_json::from_str(&printed[printed.find('{').unwrap_or(0)..])?;
        json["jobs"][0]["read"]["iops"].as_f64().context("fio printed no rate")
    };
    figures.add("fio-threads", run("--ioengine=psync --thread --numjobs=16").await?);
    match run("--ioengine=io_uring --iodepth=64").await {
        Ok(rate) => figures.add("fio-ring", rate),
        // Many containers forbid it.
        Err(error) => println!("io_uring was not measured: {error:#}"),
    }
    Ok(fs::remove_file(folder.path.join("file"))?)
}
