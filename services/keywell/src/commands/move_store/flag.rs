//! `--from-data-dir`, the one setting that counts only as a flag.
//!
//! All commands share one file and one set of variables, and the chart runs `migrate` at each
//! upgrade. A line there must not retire a store.

use std::path::{Path, PathBuf};

use clap::{
    ArgMatches, Args, Command, FromArgMatches,
    builder::{PathBufValueParser, TypedValueParser},
    parser::ValueSource,
};

#[derive(Args)]
struct Parsed {
    /// Move the stopped embedded store in this --data-dir into the keyspace, and retire it for
    /// good. Only the flag counts, not a variable or the --config file
    #[arg(long, value_name = "DIR",
          value_parser = PathBufValueParser::new().map(crate::restored_folder::follow))]
    from_data_dir: Option<PathBuf>,
}

pub struct SourceArg {
    data_dir: Option<PathBuf>,
    is_flag: bool,
}

impl SourceArg {
    pub fn data_dir(&self) -> Option<&Path> {
        if self.data_dir.is_some() && !self.is_flag {
            tracing::warn!("moving nothing: --from-data-dir counts only on the command line");
        }
        self.data_dir.as_deref().filter(|_| self.is_flag)
    }
}

impl FromArgMatches for SourceArg {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        Ok(Self {
            data_dir: Parsed::from_arg_matches(matches)?.from_data_dir,
            is_flag: matches.value_source("from_data_dir") == Some(ValueSource::CommandLine),
        })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|parsed| *self = parsed)
    }
}

impl Args for SourceArg {
    fn augment_args(command: Command) -> Command {
        Parsed::augment_args(command)
    }

    fn augment_args_for_update(command: Command) -> Command {
        Parsed::augment_args_for_update(command)
    }
}
