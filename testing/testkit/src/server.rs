//! One running `keywell serve`.

use std::process::Command;

use crate::{AS_TOKEN, Deployment, Exit, Grpc, Http, Process, Reply, Signal, eventually};

/// A replica, with clients that hold the tokens of its [`Deployment`]'s registration.
pub struct Server {
    /// The homeserver's and the bridge's port.
    pub http: Http,
    /// The workers' port.
    pub grpc: Grpc,
    /// The port of `/healthz`, `/readyz` and `/metrics`.
    pub admin: Http,
    /// Its output, and the way to signal it.
    pub process: Process,
    command: Command,
    // Last, so that the process dies before its store is removed.
    deployment: Deployment,
}

impl Server {
    /// Runs any `keywell serve` command, and waits until it prints its addresses.
    pub async fn start(deployment: &Deployment, command: Command) -> Self {
        let started = Self::try_start(deployment, command).await;
        started.unwrap_or_else(|exit| panic!("keywell exited instead of serving:\n{}", exit.stderr))
    }

    /// The same, unless it exits first.
    pub async fn try_start(deployment: &Deployment, mut command: Command) -> Result<Self, Exit> {
        let mut process = Process::spawn(&mut command);
        let urls = eventually("keywell to print its addresses", async || {
            if !process.is_running() {
                return Some(None);
            }
            let (stdout, stderr) = (process.stdout(), process.stderr());
            let url = |label| printed_url(&stdout, label).or_else(|| logged_url(&stderr, label));
            Some(Some([url("HTTP")?, url("gRPC")?, url("admin")?]))
        });
        let Some([http, grpc, admin]) = urls.await else { return Err(process.wait().await) };
        Ok(Self {
            http: Http::new(&http),
            grpc: Grpc::new(&grpc, Some(AS_TOKEN)),
            admin: Http::new(&admin),
            process,
            command,
            deployment: deployment.clone(),
        })
    }

    /// Stops it with `signal`, and runs the same command again. Ports that are not fixed change.
    pub async fn restart(mut self, signal: Signal) -> Self {
        self.process.stop(signal).await;
        self.start_again().await
    }

    /// Runs the same command again, after the process was stopped.
    pub async fn start_again(self) -> Self {
        Self::start(&self.deployment, self.command).await
    }

    /// Waits until a metric has a value.
    pub async fn await_metric(&self, name: &str, value: f64) {
        let has_value = async || (self.metric(name, &[]).await == value).then_some(());
        eventually(&format!("{name} to be {value}"), has_value).await;
    }

    /// Waits until `/readyz` answers with this status, and with `text` in its body.
    pub async fn await_readiness(&self, status: u16, text: &str) {
        eventually(&format!("/readyz to say {status} {text}"), async || {
            let reply = Reply::to(self.admin.get("/readyz")).await;
            (reply.status == status && reply.text.contains(text)).then_some(())
        })
        .await;
    }

    /// The text of `/metrics`.
    pub async fn metrics(&self) -> String {
        let reply = Reply::to(self.admin.get("/metrics")).await;
        assert_eq!(reply.status, 200, "{reply:?}");
        reply.text
    }

    /// The sum of the series of `name` that have all these labels; 0 if there is none yet.
    pub async fn metric(&self, name: &str, labels: &[(&str, &str)]) -> f64 {
        let text = self.metrics().await;
        let samples = text.lines().filter_map(|line| line.rsplit_once(' '));
        samples
            .filter(|(series, _)| series.split('{').next() == Some(name))
            .filter(|(series, _)| {
                labels.iter().all(|(label, value)| series.contains(&format!("{label}=\"{value}\"")))
            })
            .map(|(_, value)| value.parse::<f64>().unwrap())
            .sum()
    }
}

fn printed_url(stdout: &str, label: &str) -> Option<String> {
    // An unfinished line may hold half a port.
    let lines = stdout.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    let mut urls =
        lines.filter_map(|line| line.trim().strip_prefix(label)?.split_whitespace().next());
    urls.find(|url| url.starts_with("http")).map(String::from)
}

/// With JSON logs, there is no banner.
fn logged_url(stderr: &str, label: &str) -> Option<String> {
    let mut lines = stderr.lines().flat_map(serde_json::from_str::<serde_json::Value>);
    Some(lines.find(|line| line["message"] == "serving")?[label.to_lowercase()].as_str()?.into())
}
