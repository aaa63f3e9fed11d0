//! The dashboard, the alerts and the manual, against the real binary.

use std::collections::BTreeSet;

use keywell_testkit::{Backend, Bridge, Deployment, Process, on_both_stores};

use crate::{BINARY, serve};

fn read(path: &str) -> String {
    std::fs::read_to_string(format!("{}/../../{path}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

fn words<'a>(text: &'a str, prefix: &str, punctuation: char) -> BTreeSet<&'a str> {
    let words = text.split(|char: char| !char.is_ascii_alphanumeric() && char != punctuation);
    words.filter(|word| word.len() > prefix.len() && word.starts_with(prefix)).collect()
}

/// The metrics that only replicas on a cluster have.
const OF_CLUSTERS: [&str; 6] = [
    "keywell_log",
    "keywell_checkpoint",
    "keywell_row_",
    "keywell_forwarded_",
    "keywell_peers_",
    "keywell_database_",
];

on_both_stores!(every_metric_that_is_used_is_live_and_every_live_one_is_documented);

async fn every_metric_that_is_used_is_live_and_every_live_one_is_documented(backend: Backend) {
    let bridge = Bridge::start().await;
    let metrics = serve(backend, &[&bridge.flag()]).await.metrics().await;
    let samples = Vec::from_iter(metrics.lines().filter(|line| !line.starts_with('#'))).join("\n");
    let live = words(&samples, "keywell_", '_');
    for file in ["dashboard.json", "alerts.yaml"] {
        let text = read(&format!("helm/keywell/files/{file}"));
        let mut used = words(&text, "keywell_", '_');
        let absent = if backend == Backend::Embedded {
            &OF_CLUSTERS[..]
        } else {
            &["keywell_disk_", "keywell_backup_"]
        };
        used.retain(|name| !absent.iter().any(|prefix| name.starts_with(prefix)));
        assert!(used.len() >= 10 && used.is_subset(&live), "{file}: {:?}", &used - &live);
    }
    let manual = read("docs/monitoring.md");
    for name in metrics.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()) {
        assert!(manual.contains(&format!("`{name}`")), "{name} is not in docs/monitoring.md");
    }
}

#[test]
fn every_alert_has_a_runbook_entry() {
    let (alerts, manual) = (read("helm/keywell/files/alerts.yaml"), read("docs/monitoring.md"));
    let entries = manual.lines().filter_map(|line| line.strip_prefix("### "));
    assert_eq!(words(&alerts, "Keywell", '_'), entries.collect());
}

#[tokio::test]
async fn every_flag_of_serve_is_in_the_manual_and_the_charts_schema() {
    let help = Process::run(
        Deployment::new(BINARY, Backend::Embedded).await.command("serve").arg("--help"),
    )
    .await
    .stdout;
    let (manual, schema) = (read("docs/configuration.md"), read("helm/keywell/values.schema.json"));
    // The chart sets these itself, or takes them only as files.
    let withheld =
        "help config data-dir http-listen grpc-listen admin-listen grpc-token scylla-password";
    let flags = words(&help, "--", '-');
    assert!(flags.len() > 40);
    for name in flags.iter().map(|flag| &flag[2..]) {
        assert!(
            name == "help" || manual.contains(&format!("`--{name}`")),
            "--{name} is not in docs/configuration.md"
        );
        assert_ne!(
            schema.contains(&format!("\"{name}\"")),
            withheld.split(' ').any(|it| it == name),
            "{name}"
        );
    }
}
