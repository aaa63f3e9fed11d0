//! Synapse on PostgreSQL, holding the keys itself. Fewer devices, since it is slow to register them.

use anyhow::Result;
use keywell_testkit::{AS_TOKEN, Synapse};
use serde_json::json;

use crate::rig::{Bench, Figures, Postgres, Store, Target::Above, judge, programs};

/// Installs Synapse and its driver if these parts need them, and says how it finds them.
pub async fn environment(parts: &[&str]) -> Result<Vec<(&'static str, String)>> {
    let mut variables = Vec::new();
    if parts.iter().any(|part| ["synapse", "adopt", "proxy"].contains(part)) {
        let line = "source scripts/lib/synapse.sh; synapse_python";
        variables.push(("KEYWELL_TEST_SYNAPSE_PYTHON", programs::shell(line, &[]).await?));
    }
    if parts.contains(&"synapse") {
        let line = "source scripts/lib/sdks.sh
            driver=$(sdks_venv psycopg2 scripts/benchmarks/requirements.txt)
            echo \"$driver\"/lib/*/site-packages";
        variables.push(("PYTHONPATH", programs::shell(line, &[]).await?));
    }
    Ok(variables)
}

/// On SQLite. The registration has no URL, so that no transaction competes with the requests.
pub async fn start(store: &Store) -> Synapse {
    store.deployment.set_registration_field("rate_limited", false);
    Synapse::start(&store.deployment).await
}

pub async fn run(bench: &Bench) -> Result<()> {
    let (postgres, mut figures) = (Postgres::start().await?, Figures::default());
    let mut synapse = start(&Store::new(&bench.keywell)).await;
    synapse.config["experimental_features"] = json!({});
    synapse.config["database"] = json!({"name": "psycopg2", "args": {
        "host": "127.0.0.1", "port": postgres.port, "dbname": "postgres",
        "user": "bench", "password": postgres.password, "cp_min": 16, "cp_max": 16,
    }});
    synapse.restart().await;
    let devices = bench.size(1600).next_multiple_of(100);
    let mut client = postgres.client("python3");
    client.args(["-B", "scripts/benchmarks/synapse_keys.py", &synapse.http.url, AS_TOKEN]);
    client.args([bench.rounds.to_string(), devices.to_string()]).arg(postgres.bin.join("psql"));
    for round in programs::output(&mut client).await?.lines() {
        for (name, rate) in ["upload", "single", "batched"].iter().zip(round.split(' ')) {
            figures.add(name, rate.parse()?);
        }
    }
    figures.show("Upload, no signature checked, keys/s", "upload");
    figures.show("1 a claim, keys/s", "single");
    figures.show("100 a claim, keys/s", "batched");
    match bench.upload_rate.get().map(|rate| rate / figures.median("upload")) {
        Some(ratio) => judge("keywell's checked upload over Synapse's", ratio, Above(1.0)),
        None => println!("  Run `upload` first to compare keywell's."),
    }
    Ok(())
}
