//! `keywell config`.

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
    for name in unknown_variables(command) {
        println!("warning: {name} is not a setting");
    }
    let checks = [
        tokens.map(drop),
        check_addresses(&args),
        args.listeners.grpc_token.explicit().map(drop),
        args.secrets.tls().map(drop),
        args.keys.master_keys().map(drop),
        args.store.scylla.config().and_then(|config| {
            Ok(config.map(|it| it.check_keyspace_name()).transpose().map(drop)?)
        }),
        args.upstreams.bridge().map(drop),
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

fn check_addresses(ServeArgs { listeners, .. }: &ServeArgs) -> anyhow::Result<()> {
    let [http, grpc, admin] =
        [listeners.http_listen, listeners.grpc_listen, listeners.admin_listen];
    let clash =
        [(http, grpc), (http, admin), (grpc, admin)].iter().any(|(a, b)| a == b && a.port() != 0);
    ensure!(!clash, "--http-listen, --grpc-listen and --admin-listen must differ");
    Ok(())
}
