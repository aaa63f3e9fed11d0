//! Structured logs on standard error.

use std::io::{IsTerminal, stderr};

use anyhow::{Context, ensure};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::EnvFilter;

use crate::settings::{GlobalArgs, LogFormat};

/// Below these levels the libraries log each connection, and h2 logs whole headers with tokens.
const QUIET_LIBRARIES: &str =
    "scylla=error,fjall=warn,lsm_tree=warn,sfa=warn,h2=warn,hyper_util=warn,ruma_state_res=error";

pub fn start(args: &GlobalArgs) -> anyhow::Result<()> {
    // A filter takes any other bare word for a module's name, and would then log nothing else.
    let is_typo = |part: &str| !part.contains('=') && part.parse::<LevelFilter>().is_err();
    ensure!(
        !args.log_level.split(',').any(is_typo),
        "--log-level must be error, warn, info, debug or trace, or a filter such as info,scylla=debug"
    );
    let filter = EnvFilter::try_new(format!("{QUIET_LIBRARIES},{}", args.log_level))
        .with_context(|| format!("--log-level {:?} is not a filter", args.log_level))?;
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(stderr);
    match args.log_format {
        LogFormat::Text => logs.with_ansi(stderr().is_terminal()).init(),
        LogFormat::Json => {
            logs.json().flatten_event(true).with_span_list(false).init();
            std::panic::set_hook(Box::new(|panic| tracing::error!(%panic, "a bug")));
        }
    }
    Ok(())
}
