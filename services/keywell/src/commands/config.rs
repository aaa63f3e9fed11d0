//! `keywell config`.

use std::net::SocketAddr;

use anyhow::ensure;
use clap::{Args, Subcommand};
use keywell_registration::Registration;
use serde_json::{Value, json};

use crate::{
    report::{Output, table},
    settings::{ServeArgs, shown, unknown_variables},
};

#[derive(Subcommand)]
pub enum ConfigCommand {
    /// Check the settings of `serve` and the files that they name, without connecting to anything
    Check(ConfigArgs),
    /// Print each setting of `serve` and where it came from, without secrets
    Show(ConfigArgs),
}

#[derive(Args)]
pub struct ConfigArgs {
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    serve: ServeArgs,
}

pub fn run(subcommand: ConfigCommand, command: &clap::Command) -> anyhow::Result<()> {
    match subcommand {
        ConfigCommand::Check(args) => check(args, command),
        ConfigCommand::Show(args) => show(args.output, command),
    }
}

fn show(output: Output, command: &clap::Command) -> anyhow::Result<()> {
    let settings = shown::current(command.clone())?;
    let json =
        settings.iter().map(|it| (&it.name, json!({"value": it.value, "source": it.source})));
    let rows = settings.iter().map(|setting| {
        let value = setting.value.as_deref().unwrap_or("(not set)").escape_debug().to_string();
        [setting.name.clone(), value, setting.origin()]
    });
    output.print(&Value::from_iter(json), &table(rows, None))
}

fn check(
    ConfigArgs { output, serve: args }: ConfigArgs,
    command: &clap::Command,
) -> anyhow::Result<()> {
    let mut warnings = Vec::new();
    let will_be_generated = args.registration.registration.is_none()
        && !args.registration.path(&args.store.data_dir).exists();
    let tokens = if will_be_generated {
        args.tokens_beside(Registration::of_nobody())
    } else {
        args.tokens()
    };
    if tokens.as_ref().is_ok_and(|it| !will_be_generated && !it.registration.mentions_server_name())
    {
        let server_name = &args.registration.server_name;
        warnings.push(format!("no user namespace names --server-name {server_name}"));
    }
    let doubts = tokens.iter().flat_map(|tokens| tokens.registration.doubts.clone());
    warnings.extend(doubts.chain(unknown_variables(command)));
    let is_embedded = matches!(args.store.scylla.config(), Ok(None));
    let checks = [
        tokens.map(drop),
        check_addresses(&args),
        args.listeners.grpc_token.explicit().map(drop),
        args.secrets.tls().map(drop),
        args.keys.master_keys().map(drop),
        if is_embedded || will_be_generated {
            check_data_dir(&args, &mut warnings)
        } else {
            Ok(())
        },
        args.store.scylla.check_nodes(),
        check_cluster(&args),
        args.relay.bridge(&args.upstreams).map(drop),
        args.upstreams.homeserver().map(drop),
    ];
    let mut problems = Vec::from_iter(
        checks.into_iter().filter_map(Result::err).map(|error| format!("{error:#}")),
    );
    problems.dedup();
    let mut lines = Vec::from_iter(warnings.iter().map(|warning| format!("warning: {warning}")));
    if problems.is_empty() {
        lines.push("The configuration is valid.".into());
        let note =
            "There is no registration yet: `keywell serve` will write one with random tokens.";
        lines.extend(will_be_generated.then(|| note.into()));
    }
    if output.json || !lines.is_empty() {
        let json =
            json!({"valid": problems.is_empty(), "problems": problems, "warnings": warnings});
        output.print(&json, &lines.join("\n"))?;
    }
    ensure!(problems.is_empty(), "the configuration is invalid:\n  {}", problems.join("\n  "));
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

fn check_data_dir(
    ServeArgs { store, .. }: &ServeArgs,
    warnings: &mut Vec<String>,
) -> anyhow::Result<()> {
    let folder = std::path::absolute(store.embedded_folder())?;
    let Some(nearest) = folder.ancestors().find(|path| path.symlink_metadata().is_ok()) else {
        return Ok(());
    };
    ensure!(nearest.is_dir(), "{} is not a folder: choose another --data-dir", nearest.display());
    // Only a warning, since another user may be the one to serve. The file has no name.
    if let Err(error) = tempfile::tempfile_in(nearest) {
        let (folder, cause) = (nearest.display(), error.kind());
        warnings.push(format!("this user can't write to {folder} (--data-dir): {cause}"));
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
