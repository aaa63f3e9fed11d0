//! keywell's processes, and the load generator's runs against them.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};
use keywell_loadtest::{Measurement, Report};
use keywell_testkit::{Backend, Deployment, REGISTRATION_FILE, Server, Signal, free_port};

use super::{machine, programs};

/// A store and its registration, with the flags that every server and every load of it get.
/// Flags are given as text with spaces between.
#[derive(Clone)]
pub struct Store {
    pub deployment: Deployment,
    server_flags: String,
    load_flags: String,
    bridge_port: Option<u16>,
}

/// A server on a [`Store`]. Dropping it kills it.
pub struct Replica {
    pub server: Server,
    pub store: Store,
}

impl Store {
    /// An empty embedded store, unless flags name a keyspace. Its files go with its last clone.
    pub fn new(binary: &Path) -> Self {
        // Not `Backend::Cluster`, which has the tests' settings rather than the defaults.
        let deployment = Deployment::without_schema(binary, Backend::Embedded);
        Self { deployment, server_flags: "".into(), load_flags: "".into(), bridge_port: None }
    }

    pub fn serving(self, flags: &str) -> Self {
        Self { server_flags: format!("{} {flags}", self.server_flags), ..self }
    }

    pub fn loading(self, flags: &str) -> Self {
        Self { load_flags: format!("{} {flags}", self.load_flags), ..self }
    }

    /// For so many devices, whose signatures are random bytes that nothing checks.
    pub fn unchecked(self, devices: u32) -> Self {
        let sizes = format!("--devices {devices} --random-signatures");
        self.serving("--verify-signatures off").loading(&sizes)
    }

    /// With a bridge of its own, which the load generator or a probe plays.
    pub fn with_bridge(self) -> Self {
        let port = free_port();
        Self { bridge_port: Some(port), ..self }
            .serving(&format!("--bridge-url http://127.0.0.1:{port}"))
            .loading(&format!("--bridge-listen 127.0.0.1:{port}"))
    }

    pub fn bridge_port(&self) -> Result<u16> {
        self.bridge_port.context("this store has no bridge")
    }

    /// Where the embedded store's files are.
    pub fn folder(&self) -> PathBuf {
        self.deployment.dir().join("keywell-data/store")
    }

    pub async fn serve(&self, flags: &str) -> Result<Replica> {
        let flags =
            Vec::from_iter(self.server_flags.split_whitespace().chain(flags.split_whitespace()));
        let started = Server::try_start(&self.deployment, self.deployment.serve_command(&flags));
        let server = started.await.map_err(|exit| anyhow::anyhow!(exit.stderr));
        Ok(Replica { server: server.context("keywell did not start")?, store: self.clone() })
    }

    /// `keywell-loadtest` with a scenario and its flags, against these replicas.
    pub fn load_command(&self, replicas: &[&Replica], work: &str) -> Result<Command> {
        let mut command = Command::new(programs::sibling("keywell-loadtest")?);
        command.args(work.split_whitespace()).args(self.load_flags.split_whitespace());
        for Replica { server, .. } in replicas {
            command.args(["--http-url", &server.http.url, "--grpc-url", &server.grpc.url]);
        }
        command.arg("--registration").arg(self.deployment.dir().join(REGISTRATION_FILE));
        command.current_dir(self.deployment.dir()).env_remove("KEYWELL_GRPC_TOKEN");
        Ok(command)
    }

    /// Runs that to its end. It fails if a key or a count was wrong.
    pub async fn load(&self, replicas: &[&Replica], work: &str) -> Result<Report> {
        let mut command = self.load_command(replicas, work)?;
        // A file, so that an error shows the run's table rather than the end of its JSON.
        let file = self.deployment.dir().join("report.json");
        programs::output(command.args(["--seed", "1", "--output"]).arg(&file)).await?;
        let report: Report = serde_json::from_slice(&fs::read(file)?)?;
        for warning in report.warnings.iter().filter(|it| it.starts_with("the generator")) {
            eprintln!("{warning}");
        }
        Ok(report)
    }
}

impl Replica {
    pub async fn load(&self, work: &str) -> Result<Report> {
        self.store.load(&[self], work).await
    }

    /// Claims from what was loaded, so many devices a request.
    pub async fn claim(&self, batch: u32, flags: &str) -> Result<Report> {
        self.load(&format!("room-join --resume --batch {batch} {flags}")).await
    }

    /// Drains it, so that its store can be served again.
    pub async fn stop(mut self) -> Store {
        self.server.process.stop(Signal::SIGTERM).await;
        self.store
    }

    /// The sum of a metric's series that have these labels. A missing metric is no zero.
    pub async fn metric(&self, name: &str, labels: &[(&str, &str)]) -> Result<f64> {
        ensure!(self.series(name).await > 0, "keywell has no metric {name}");
        Ok(self.server.metric(name, labels).await)
    }

    /// How many series a metric has.
    pub async fn series(&self, name: &str) -> usize {
        let text = self.server.metrics().await;
        text.lines().filter(|line| line.split(['{', ' ']).next() == Some(name)).count()
    }

    pub fn peak_megabytes(&self) -> Result<f64> {
        machine::peak_megabytes(self.server.process.id())
    }
}

/// The phases of a report, as errors where a run lacks them.
pub trait Phases {
    fn uploads(&self) -> Result<&Measurement>;
    fn claims(&self) -> Result<&Measurement>;
    fn top_ups(&self) -> Result<&Measurement>;
}

impl Phases for Report {
    fn uploads(&self) -> Result<&Measurement> {
        self.upload.as_ref().context("the run had no load")
    }

    fn claims(&self) -> Result<&Measurement> {
        self.claim.as_ref().context("the run had no claims")
    }

    fn top_ups(&self) -> Result<&Measurement> {
        self.top_up.as_ref().context("the run had no top-ups")
    }
}
