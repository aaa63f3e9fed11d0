//! Transactions through the embedded store, beside the release.

use std::process::Command;

use anyhow::{Result, ensure};
use keywell_testkit::{Process, Signal};

use crate::{
    probes::relay,
    rig::{Bench, Figures, Release, Replica, Store, Target::Below, judge, programs, show},
};

pub async fn run(bench: &Bench) -> Result<()> {
    programs::require("strace", "strace").await?;
    let (release, mut figures) = (Release::find().await?, Figures::default());
    let serve = async |binary| Store::new(binary).with_bridge().serve("").await;
    let sides =
        [("release", serve(&release.binary).await?), ("current", serve(&bench.keywell).await?)];
    for _ in 0..bench.rounds {
        for in_flight in [1, 16] {
            for (name, replica) in &sides {
                let rate = relay::run(replica, in_flight, bench.duration(3.0)).await?;
                figures.add(&format!("{name}-{in_flight}"), rate);
            }
        }
    }
    for (name, replica) in &sides {
        let syncs = syncs_an_answer(replica, bench.size(500)).await?;
        figures.add(name, syncs);
        show(&format!("Syncs before an answer, {name}"), syncs);
        figures.show(&format!("One at a time, {name}, transactions/s"), &format!("{name}-1"));
        figures.show(&format!("16 in flight, {name}, transactions/s"), &format!("{name}-16"));
    }
    judge("syncs before an answer", figures.median("current"), Below(1.1));
    let target = release.target(5.0);
    figures.judge_ratio("16 in flight, over the release", "current-16", "release-16", target);
    Ok(())
}

/// With the bridge down, so that only those of the answers are made.
async fn syncs_an_answer(replica: &Replica, count: u32) -> Result<f64> {
    let (mut command, id) = (Command::new("strace"), replica.server.process.id().to_string());
    let mut strace = Process::spawn(command.args(["-f", "-e", "trace=fsync,fdatasync", "-p", &id]));
    programs::until("strace to attach", async || {
        ensure!(strace.is_running(), "strace ended: {}", strace.stderr());
        Ok(strace.stderr().contains("attached"))
    })
    .await?;
    for number in 0..count {
        let body = r#"{"events": [{"type": "m.room.message"}]}"#;
        replica.server.http.transaction(&number.to_string(), body).await.ok();
    }
    let syncs = strace.stop(Signal::SIGTERM).await.stderr.matches("sync(").count();
    ensure!(syncs > 0, "strace saw no sync");
    Ok(syncs as f64 / f64::from(count))
}
