//! `~` in paths, which no shell expands in a file, in a variable or after `--flag=`.

use std::{borrow::Cow, ffi::OsStr, path::PathBuf};

use clap::{
    Arg, Command,
    builder::{PathBufValueParser, TypedValueParser, ValueParser},
};

/// Makes every path of every subcommand go through [`expand`].
pub fn expand_in_paths(command: Command) -> Command {
    let expanding = |arg: Arg| {
        if arg.get_value_parser().type_id() == ValueParser::path_buf().type_id() {
            let own = arg.get_value_parser().clone();
            let parser = PathBufValueParser::new().try_map(expand);
            arg.value_parser(parser.try_map(move |path| parse_with(own.clone(), path)))
        } else {
            arg
        }
    };
    command.mut_args(expanding).mut_subcommands(expand_in_paths)
}

/// A flag may have a parser of its own, which clap runs only as part of a command.
fn parse_with(parser: ValueParser, path: PathBuf) -> Result<PathBuf, clap::Error> {
    let command = Command::new("").no_binary_name(true).arg(Arg::new("path").value_parser(parser));
    let mut matches = command.try_get_matches_from([OsStr::new("--"), path.as_os_str()])?;
    Ok(matches.remove_one("path").unwrap_or(path))
}

/// A path that exists as it is written stays: a store may be in a folder that is named `~`.
pub fn expand(path: PathBuf) -> Result<PathBuf, &'static str> {
    if !path.as_os_str().as_encoded_bytes().starts_with(b"~") || path.exists() {
        return Ok(path);
    }
    let home = || std::env::home_dir().filter(|home| home.is_absolute());
    match shellexpand::path::tilde_with_context(&path, home) {
        Cow::Owned(expanded) => Ok(expanded),
        _ if path.starts_with("~") => Err("there is no home folder for ~: write the whole path"),
        _ if path.components().count() == 1 => Ok(path),
        _ => Err("~name is not expanded: write the whole path"),
    }
}
