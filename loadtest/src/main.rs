//! The `keywell-loadtest` command.

use std::{
    collections::HashSet,
    fs,
    io::{self, Write},
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::{Context, Result, bail, ensure};
use clap::{Parser, Subcommand};
use keywell_files::text_file;
use keywell_loadtest::{Options, Report, Verdict, check_history, compare, html, run};
use tokio::signal::unix::{SignalKind, signal};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const EXIT_STATUS: &str = "\
Exit status:
  0  no promise was broken
  1  a key came twice, was never uploaded, or came back changed
  2  the run could not start, or the load failed or never reached the bridge
  3  no key was wrong, but some claims failed or got no key (see --tolerate-errors)
  4  no key was wrong, but a count was";

/// Uploads signed one-time keys to keywell, claims them back, and checks every one.
///
/// Without a URL it starts a keywell of its own, on a scratch store.
#[derive(Parser)]
#[command(version, after_help = EXIT_STATUS, args_conflicts_with_subcommands = true)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    options: Options,
    /// Print the report as one JSON object
    #[arg(long, help_heading = "Output")]
    json: bool,
    /// Save the report as JSON, for `compare`
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    output: Option<PathBuf>,
    /// Write a self-contained page with plots
    #[arg(long, value_name = "FILE", global = true, help_heading = "Output")]
    html: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Command {
    /// Set two saved runs side by side
    Compare {
        /// A file from --output
        before: PathBuf,
        /// Another
        after: PathBuf,
    },
    /// Judge a recorded history: order, losses, counts and transactions too
    Check {
        /// A file from --history, and any with more events for it
        #[arg(required = true)]
        files: Vec<PathBuf>,
    },
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    let outcome = match &cli.command {
        Some(Command::Compare { before, after }) => compare_files(&cli, [before, after]),
        Some(Command::Check { files }) => check_history(files).map(|findings| {
            println!("{findings}");
            ExitCode::from(u8::from(!findings.violations.is_empty()))
        }),
        None => run_and_print(&cli),
    };
    outcome.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::from(2)
    })
}

fn run_and_print(cli: &Cli) -> Result<ExitCode> {
    let written = Vec::from_iter(cli.output.iter().chain(&cli.html).chain(&cli.options.history));
    let read = cli.options.state.iter().chain([&cli.options.registration]);
    check_apart(written.iter().copied().chain(read).map(PathBuf::as_path))?;
    written.into_iter().try_for_each(|path| clear(path))?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let report = runtime.block_on(async {
        let mut terminate = signal(SignalKind::terminate())?;
        // Dropping the run stops its own keywell, and removes the scratch store.
        tokio::select! {
            report = run(&cli.options) => report,
            _ = tokio::signal::ctrl_c() => bail!("interrupted"),
            _ = terminate.recv() => bail!("terminated"),
        }
    });
    let is_empty = |path: &&PathBuf| path.metadata().is_ok_and(|it| it.len() == 0);
    cli.options.history.iter().filter(is_empty).try_for_each(|path| clear(path))?;
    let report = report?;
    let json = serde_json::to_string(&report)?;
    save(cli.output.as_deref(), || Ok(json.clone()))?;
    save(cli.html.as_deref(), || html(&[("this run", &report)]))?;
    writeln!(io::stdout(), "{}", if cli.json { json } else { report.to_string() })?;
    Ok(ExitCode::from(match report.verdict {
        Verdict::Passed => 0,
        Verdict::WrongKeys => 1,
        Verdict::Incomplete => 3,
        Verdict::WrongCounts => 4,
    }))
}

fn compare_files(cli: &Cli, paths: [&Path; 2]) -> Result<ExitCode> {
    let read = |path: &Path| -> Result<Report> {
        serde_json::from_str(&text_file::read(path)?)
            .with_context(|| format!("{} is not a report from --output", path.display()))
    };
    paths
        .into_iter()
        .try_for_each(|path| check_apart(cli.html.as_deref().into_iter().chain([path])))?;
    let [before, after] = paths.map(read);
    cli.html.as_deref().map(clear).transpose()?;
    let (before, after, names) = (before?, after?, paths.map(|path| path.display().to_string()));
    let runs = [(&*names[0], &before), (&*names[1], &after)];
    save(cli.html.as_deref(), || html(&runs))?;
    writeln!(io::stdout(), "{}", compare(runs))?;
    Ok(ExitCode::SUCCESS)
}

fn check_apart<'a>(paths: impl Iterator<Item = &'a Path>) -> Result<()> {
    let mut seen = HashSet::new();
    for path in paths {
        let whole = path.canonicalize().or_else(|_| std::path::absolute(path))?;
        ensure!(seen.insert(whole), "{} is named twice, and would be overwritten", path.display());
    }
    Ok(())
}

/// Tries a file now, so that a typo doesn't cost a long run its result. It leaves none behind,
/// since an earlier run's could be taken for this one's.
fn clear(path: &Path) -> Result<()> {
    let try_and_remove = || match path.symlink_metadata() {
        // Such as /dev/stdout.
        Ok(found) if !found.is_file() && !found.is_dir() => Ok(()),
        _ => fs::File::create(path).and_then(|_| fs::remove_file(path)),
    };
    try_and_remove().with_context(|| format!("can't write {}", path.display()))
}

fn save(path: Option<&Path>, text: impl FnOnce() -> Result<String>) -> Result<()> {
    let Some(path) = path else { return Ok(()) };
    fs::write(path, text()?).with_context(|| format!("can't write {}", path.display()))
}
