//! The `keywell` command.

mod commands;
mod logging;
mod missing_store;
mod moving;
mod operator;
mod progress;
mod report;
mod restored_folder;
mod server;
mod settings;
mod signals;

use std::{io::Write, process::ExitCode};

use clap::{CommandFactory, Parser, Subcommand};
use tokio_util::sync::CancellationToken;

use crate::settings::LogFormat;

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
    /// Show how many devices and keys are held, and how claims and deliveries are going
    Status(Box<operator::ReportArgs>),
    /// Check the store, the registration, both URLs, and that the homeserver delegates claims
    Doctor(Box<commands::doctor::DoctorArgs>),
    /// Take over the one-time keys that the homeserver holds for idle users
    Adopt(Box<commands::adopt::AdoptArgs>),
    /// Give every device back to the homeserver, and from then on only pass traffic on
    Leave(Box<commands::leave::LeaveArgs>),
    /// List, show, skip, retry or drop the transactions that the bridge doesn't have
    #[command(subcommand)]
    Transactions(Box<commands::transactions::TransactionsCommand>),
    /// Announce every device that is low on keys, as is needed after a restore
    Resync(Box<commands::resync::ResyncArgs>),
    /// Copy the embedded store into a file, also while it serves
    Backup(Box<commands::backup::BackupArgs>),
    /// Make an embedded store from a backup, without the one-time keys that may be spent by now
    Restore(Box<commands::restore::RestoreArgs>),
    /// Vouch for what keywell can't see: that a copy is the latest, or that a repair has run
    #[command(subcommand)]
    Confirm(Box<commands::confirm::ConfirmCommand>),
    /// Rebuild the transaction log and the workers' queue from what damage has left whole
    Repair(Box<operator::ReportArgs>),
    /// After a restore on ScyllaDB, stop the old keyspace from ever being served again
    RetireKeyspace(Box<commands::retire_keyspace::RetireKeyspaceArgs>),
    /// Give the store to this registration, after the bridge's id has changed
    Rebind(Box<commands::rebind::RebindArgs>),
    /// List devices, inspect one, reset its one-time keys, or send devices to the homeserver
    #[command(subcommand)]
    Device(Box<commands::device::DeviceCommand>),
    /// Print a user's uploads, claims, counts and messages as they happen, on any replica
    Trace(Box<commands::trace::TraceArgs>),
    /// Erase users
    #[command(subcommand)]
    User(Box<commands::user::UserCommand>),
    /// End a rotation: from now on only the first key of --master-key-file opens the store
    RetireMasterKeys(Box<commands::retire_master_keys::RetireArgs>),
    /// Check the settings, or show them
    #[command(subcommand)]
    Config(Box<commands::config::ConfigCommand>),
    /// Succeed if a replica is ready
    Ready(Box<commands::ready::ReadyArgs>),
    /// Print a shell's completion script
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

fn main() -> ExitCode {
    let mut is_json = false;
    let ended = tokio::runtime::Runtime::new().map_err(Into::into).and_then(|runtime| {
        runtime.block_on(async {
            let signalled = signals::listen()?;
            let cli: Cli = settings::parse()?;
            logging::start(&cli.global)?;
            is_json = matches!(cli.global.log_format, LogFormat::Json);
            signals::until(&signalled, Box::pin(run(cli, &signalled))).await
        })
    });
    let Err(error) = ended else { return ExitCode::SUCCESS };
    if is_json && tracing::event_enabled!(tracing::Level::ERROR) {
        tracing::error!(error = format!("{error:#}"), "can't go on");
    } else {
        eprintln!("error: {error:#}");
    }
    ExitCode::FAILURE
}

async fn run(Cli { command, global }: Cli, signalled: &CancellationToken) -> anyhow::Result<()> {
    match command {
        Command::Serve(args) => {
            for warning in settings::unknown_variables(&Cli::command()) {
                tracing::warn!("{warning}");
            }
            commands::serve::run(*args, global.log_format, signalled.clone()).await
        }
        Command::Migrate(args) => commands::migrate::run(*args).await,
        Command::Transactions(command) => commands::transactions::run(*command).await,
        Command::Status(args) => commands::status::run(*args).await,
        Command::Doctor(args) => commands::doctor::run(*args).await,
        Command::Adopt(args) => commands::adopt::run(*args).await,
        Command::Leave(args) => commands::leave::run(*args).await,
        Command::Backup(args) => commands::backup::run(*args).await,
        Command::Restore(args) => commands::restore::run(*args).await,
        Command::Confirm(command) => commands::confirm::run(*command).await,
        Command::Repair(args) => commands::repair::run(*args).await,
        Command::RetireKeyspace(args) => commands::retire_keyspace::run(*args).await,
        Command::Rebind(args) => commands::rebind::run(*args).await,
        Command::Device(command) => commands::device::run(*command).await,
        Command::Trace(args) => commands::trace::run(*args).await,
        Command::User(command) => commands::user::run(*command).await,
        Command::RetireMasterKeys(args) => commands::retire_master_keys::run(*args).await,
        Command::Config(command) => commands::config::run(*command, &Cli::command()),
        Command::Ready(args) => commands::ready::run(*args).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "keywell", &mut script);
            Ok(std::io::stdout().write_all(&script)?)
        }
        Command::Resync(args) => commands::resync::run(*args).await,
    }
}
