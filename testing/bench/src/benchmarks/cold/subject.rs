//! One build on one store, and the load generator's `cold` runs against it.

use std::os::unix::fs::symlink;

use anyhow::{Context, Result};
use keywell_loadtest::{Measurement, Report};

use super::{Cold, Folder};
use crate::rig::{Figures, KEYS_PER_DEVICE, Phases, Replica, SMALL_CACHE, Store, machine};

/// The load generator's notes of what the store holds.
pub const STATE_FILE: &str = "state";
pub const UNCHECKED: &str = "--verify-signatures off";

pub struct Subject<'a> {
    pub cold: &'a Cold<'a>,
    pub name: &'a str,
    pub devices: u32,
    pub figures: &'a mut Figures,
}

impl Subject<'_> {
    /// The store with the benchmark's flags, whose programs see `folder` as `kept`.
    pub fn prepare(&self, store: Store, folder: &Folder) -> Result<Store> {
        symlink(&folder.path, store.deployment.dir().join("kept"))?;
        let flags = format!(
            "--devices {} --state kept/{STATE_FILE} --random-signatures --upload-transport http \
             --audit 1000 --bridge-timeout 900",
            self.devices
        );
        Ok(store.with_bridge().serving(SMALL_CACHE).loading(&flags))
    }

    pub fn add(&mut self, what: &str, value: f64) {
        self.figures.add(&format!("{}-{what}", self.name), value);
    }

    pub fn keys(&self) -> f64 {
        f64::from(self.devices) * f64::from(KEYS_PER_DEVICE)
    }

    pub async fn load(&mut self, replica: &Replica, row: &str) -> Result<Report> {
        eprintln!("{}: loading {} devices", self.name, self.devices);
        let report = self.measure(replica, row, "--max-claims 0", Report::uploads).await?;
        let upload = report.uploads()?;
        let tenth = upload.keys as f64 / 10.0;
        self.add(&format!("{row}-first"), tenth / seconds_until(upload, tenth));
        self.add(
            &format!("{row}-last"),
            tenth / (upload.seconds - seconds_until(upload, 9.0 * tenth)),
        );
        Ok(report)
    }

    /// Fills the cache as it would be on a server that has run for a while.
    pub async fn warm_up(&self, replica: &Replica) -> Result<()> {
        replica.load(&format!("cold {}", self.turn(100, self.cold.warm_seconds))).await.map(drop)
    }

    /// One turn of claims.
    pub async fn claim(&mut self, replica: &Replica, row: &str, batch: u32) -> Result<Report> {
        self.measure(replica, row, &self.turn(batch, self.cold.turn_seconds), Report::claims).await
    }

    /// It ends early at three keys a device, so that a small store lasts for all turns.
    pub fn turn(&self, batch: u32, seconds: f64) -> String {
        format!("--resume --batch {batch} --duration {seconds} --max-claims {}", self.devices * 3)
    }

    /// Runs the generator, and adds a phase's figures under the row's name.
    pub async fn measure(
        &mut self,
        replica: &Replica,
        row: &str,
        flags: &str,
        phase: fn(&Report) -> Result<&Measurement>,
    ) -> Result<Report> {
        let cpu_seconds = || machine::cpu_seconds(replica.server.process.id());
        let before = cpu_seconds()?;
        let report = replica.load(&format!("cold {flags}")).await?;
        let (phase, name) = (phase(&report)?, self.name);
        eprintln!("{name}: {row}, {:.0} keys/s", phase.keys_per_second);
        self.figures.add_phase(&format!("{name}-{row}"), phase);
        self.add(&format!("{row}-cpu"), 1e6 * (cpu_seconds()? - before) / phase.keys as f64);
        self.add(&format!("{row}-generator"), 100.0 * phase.generator_cpu);
        Ok(report)
    }

    pub fn add_reads(&mut self, row: &str, claims: &Measurement) -> Result<()> {
        let disk = claims.disk.context("the store is on no block device that has counters")?;
        self.add(&format!("{row}-reads"), disk.reads as f64 / claims.keys as f64);
        self.add(&format!("{row}-read-bytes"), disk.read_bytes as f64 / claims.keys as f64);
        self.add(&format!("{row}-written"), disk.written_bytes as f64 / claims.keys as f64);
        Ok(())
    }
}

/// When a phase had reached so many keys.
fn seconds_until(phase: &Measurement, keys: f64) -> f64 {
    let (mut start, mut done) = (0.0, 0.0);
    for point in &phase.timeline {
        let more = point.keys_per_second * (point.seconds - start);
        if done + more >= keys {
            return start + (keys - done) / point.keys_per_second;
        }
        (start, done) = (point.seconds, done + more);
    }
    // The timeline leaves out the last, unfinished interval.
    start + (phase.seconds - start) * (keys - done) / (phase.keys as f64 - done)
}
