//! `keywell config`.

use std::net::SocketAddr;

use anyhow::ensure;
use clap::Subcommand;
use keywell_service::Registration;

use crate::settings::{ServeArgs, unknown_variables};

#[derive(Subcommand)]
pub enum ConfigCommand {
    /// Check the settings of `serve` and the files that they name, without connecting to anything
    Check(ServeArgs),
}

pub fn run(
    ConfigCommand::Check(args): ConfigCommand,
    command: &clap::Command,
) -> anyhow::Result<()> {
    let will_be_generated = args.registration.registration.is_none()
        && !args.registration.path(&args.store.data_dir).exists();
    let tokens = if will_be_generated {
        args.tokens_beside(Registration::of_nobody())
    } else {
        args.tokens()
    };
    if tokens.as_ref().is_ok_and(|it| !will_be_generated && !it.registration.mentions_server_name())
    {
        println!(
            "warning: no user namespace names --server-name {}",
            args.registration.server_name
        );
    }
    let doubts = tokens.iter().flat_map(|tokens| tokens.registration.doubts.clone());
    for warning in doubts.chain(unknown_variables(command)) {
        println!("warning: {warning}");
    }
    let is_embedded = matches!(args.store.scylla.config(), Ok(None));
    let checks = [
        tokens.map(drop),
        check_addresses(&args),
        args.listeners.grpc_token.explicit().map(drop),
        args.secrets.tls().map(drop),
        args.keys.master_keys().map(drop),
        if is_embedded || will_be_generated { check_data_dir(&args) } else { Ok(()) },
        args.store.scylla.check_nodes(),
        check_cluster(&args),
        args.relay.bridge(&args.upstreams).map(drop),
        args.upstreams.homeserver().map(drop),
    ];
    let mut problems = Vec::from_iter(
        checks.into_iter().filter_map(Result::err).map(|error| format!("{error:#}")),
    );
    problems.dedup();
    ensure!(problems.is_empty(), "the configuration is invalid:\n  {}", problems.join("\n  "));
    println!("The configuration is valid.");
    if will_be_generated {
        println!(
            "There is no registration yet: `keywell serve` will write one with random tokens."
        );
    }
    Ok(())
}

fn check_addresses(args: &ServeArgs) -> anyhow::Result<()> {
    let listeners = &args.listeners;
    let http = ("--http-listen", listeners.http_listen);
    let grpc = ("--grpc-listen", listeners.grpc_listen);
    let admin = ("--admin-listen", listeners.admin_listen);
    let peer = ("--peer-port", args.peer_listen());
    // `[::]` takes the port on IPv4 addresses too.
    let covers = |a: SocketAddr, b: SocketAddr| {
        let (a, b) = (a.ip().to_canonical(), b.ip().to_canonical());
        a == b || (a.is_unspecified() && (a.is_ipv6() || b.is_ipv4()))
    };
    for ((one, a), (other, b)) in
        [(http, grpc), (http, admin), (grpc, admin), (http, peer), (grpc, peer), (admin, peer)]
    {
        ensure!(
            a.port() != b.port() || a.port() == 0 || !(covers(a, b) || covers(b, a)),
            "{one} {a} and {other} {b} must differ: give each a port of its own"
        );
    }
    Ok(())
}

fn check_data_dir(ServeArgs { store, .. }: &ServeArgs) -> anyhow::Result<()> {
    let folder = std::path::absolute(store.embedded_folder())?;
    let Some(nearest) = folder.ancestors().find(|path| path.symlink_metadata().is_ok()) else {
        return Ok(());
    };
    ensure!(nearest.is_dir(), "{} is not a folder: choose another --data-dir", nearest.display());
    // Only a warning, since another user may be the one to serve. The file has no name.
    if let Err(error) = tempfile::tempfile_in(nearest) {
        println!(
            "warning: this user can't write to {} (--data-dir): {}",
            nearest.display(),
            error.kind()
        );
    }
    Ok(())
}

fn check_cluster(ServeArgs { store, .. }: &ServeArgs) -> anyhow::Result<()> {
    let Some(config) = store.scylla.config()? else { return Ok(()) };
    ensure!(
        config.datacenter.as_deref() != Some(""),
        "--scylla-datacenter is empty: name a datacenter, or leave it out"
    );
    Ok(config.check_keyspace_name()?)
}
