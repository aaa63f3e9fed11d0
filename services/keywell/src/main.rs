//! The `keywell` command.

mod commands;
mod logging;
mod operator;
mod server;
mod settings;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// The claim path is short enough for the allocator to show in its profile.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Holds Matrix one-time keys for a very large bridge, and hands each out at most once.
///
/// Each setting is a flag, a variable KEYWELL_<FLAG>, or a line of the --config file, in that
/// order of precedence.
#[derive(Parser)]
#[command(name = "keywell", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    global: settings::GlobalArgs,
}

#[derive(Subcommand)]
enum Command {
    /// Serve HTTP and gRPC, on the embedded store unless --scylla-nodes is set
    Serve(Box<settings::ServeArgs>),
    /// Create or upgrade the ScyllaDB schema; safe to repeat and to race
    Migrate(Box<commands::migrate::MigrateArgs>),
    /// Check the store, the registration, both URLs, and that the homeserver delegates claims
    Doctor(Box<commands::doctor::DoctorArgs>),
    /// List, show or skip the transactions that wait for the bridge
    #[command(subcommand)]
    Transactions(Box<commands::transactions::TransactionsCommand>),
    /// Announce every device that is low on keys, as is needed after a restore
    Resync(Box<commands::resync::ResyncArgs>),
    /// Copy the embedded store into a file, also while it serves
    Backup(Box<commands::backup::BackupArgs>),
    /// Make an embedded store from a backup, without the one-time keys that may be spent by now
    Restore(commands::restore::RestoreArgs),
}

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run() -> anyhow::Result<()> {
    let cli: Cli = settings::parse()?;
    logging::start(&cli.global)?;
    tokio::runtime::Runtime::new()?.block_on(async {
        match cli.command {
            Command::Serve(args) => commands::serve::run(*args).await,
            Command::Migrate(args) => commands::migrate::run(*args).await,
            Command::Transactions(command) => commands::transactions::run(*command).await,
            Command::Doctor(args) => commands::doctor::run(*args).await,
            Command::Backup(args) => commands::backup::run(*args).await,
            Command::Restore(args) => commands::restore::run(args).await,
            Command::Resync(args) => commands::resync::run(*args).await,
        }
    })
}
