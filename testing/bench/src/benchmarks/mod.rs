//! The parts of `scripts/bench`.

mod adopt;
mod cassandra;
mod claims;
mod cold;
mod compare;
mod feed;
mod messages;
mod overload;
mod proxy;
mod relay;
mod scale;
mod signing;
mod sustained;
mod synapse;
mod upload;
mod wear;

use std::{env, time::Duration};

use anyhow::{Context, Result};
use futures_util::future::LocalBoxFuture;

use crate::{
    rig::{Bench, machine},
    supervisor,
};

type Part = fn(&Bench) -> LocalBoxFuture<'_, Result<()>>;

const PARTS: &[(&str, Part)] = &[
    ("cold", |bench| Box::pin(cold::run(bench))),
    ("sustained", |bench| Box::pin(sustained::run(bench))),
    ("claims", |bench| Box::pin(claims::run(bench))),
    ("relay", |bench| Box::pin(relay::run(bench))),
    ("messages", |bench| Box::pin(messages::run(bench))),
    ("upload", |bench| Box::pin(upload::run(bench))),
    ("synapse", |bench| Box::pin(synapse::run(bench))),
    ("adopt", |bench| Box::pin(adopt::run(bench))),
    ("feed", |bench| Box::pin(feed::run(bench))),
    ("cassandra", |bench| Box::pin(cassandra::on_one_node(bench))),
    ("cassandra3", |bench| Box::pin(cassandra::on_three_nodes(bench))),
    ("scale", |bench| Box::pin(scale::run(bench))),
    ("wear", |bench| Box::pin(wear::run(bench))),
    ("overload", |bench| Box::pin(overload::run(bench))),
    ("proxy", |bench| Box::pin(proxy::run(bench))),
    ("signing", |bench| Box::pin(signing::run(bench))),
    ("compare", |bench| Box::pin(compare::run(bench))),
];
/// Only ends a hang.
const LIMIT: Duration = Duration::from_secs(12 * 3600);

pub async fn supervise(names: &[&str]) -> Result<()> {
    let names = match names {
        [] => PARTS.iter().map(|(name, _)| *name).collect(),
        names => names.to_vec(),
    };
    // Before anything is installed or started.
    names.iter().try_for_each(|name| find(name).map(drop))?;
    Bench::from_environment()?;
    let mut work = tokio::process::Command::new(env::current_exe()?);
    work.arg("supervised-bench").args(&names).envs(synapse::environment(&names).await?);
    supervisor::run(&mut work, supervisor::scratch("keywell-bench.")?.path(), LIMIT).await
}

pub async fn run(names: &[&str]) -> Result<()> {
    let bench = Bench::from_environment()?;
    println!("{}", machine::description().await?);
    for name in names {
        println!("\n== {name}");
        let before = machine::cpu_ticks()?;
        find(name)?(&bench).await?;
        let after = machine::cpu_ticks()?;
        let stolen = (after.1 - before.1) / (after.0 - before.0);
        println!("The hypervisor took {:.0}% of the CPU time.", 100.0 * stolen);
    }
    Ok(())
}

fn find(name: &str) -> Result<Part> {
    let found = PARTS.iter().find(|(known, _)| *known == name);
    Ok(found.with_context(|| format!("there is no part '{name}'; see --help"))?.1)
}
