//! `keywell config`.

use anyhow::ensure;
use clap::Subcommand;

use crate::settings::ServeArgs;

#[derive(Subcommand)]
pub enum ConfigCommand {
    /// Check the settings of `serve` and the files that they name, without connecting to anything
    Check(ServeArgs),
}

pub fn run(ConfigCommand::Check(args): ConfigCommand) -> anyhow::Result<()> {
    let will_be_generated = args.registration.registration.is_none()
        && !args.registration.path(&args.store.data_dir).exists();
    let checks = [
        if will_be_generated { Ok(()) } else { args.tokens().map(drop) },
        args.listeners.grpc_token.explicit().map(drop),
        args.secrets.tls().map(drop),
        args.keys.master_keys().map(drop),
        args.store.scylla.config().map(drop),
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
