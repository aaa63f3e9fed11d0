//! Lays the environment and the configuration file under the flags.

use std::{collections::BTreeMap, ffi::OsString, path::PathBuf};

use anyhow::{anyhow, bail};
use clap::{Arg, Command, Parser};
use keywell_files::text_file;

use super::{home, variables::variable_of};

/// They say what one run is to do, for good. All commands share one file and one set of variables,
/// and the chart runs `migrate` at each upgrade, so these count only on the command line.
const FLAGS_ONLY: [&str; 4] = ["all", "for-restore", "from-data-dir", "now"];

/// Flag names, without dashes in front, and their values.
type FileSettings = BTreeMap<String, Vec<String>>;

/// Parses the command line. The file's values become the flags' defaults, which gives the order
/// of precedence and the same checks for all three sources.
pub fn parse<T: Parser>() -> anyhow::Result<T> {
    let (command, file) = layered(T::command())?;
    for name in FLAGS_ONLY {
        if file.contains_key(name)
            || std::env::var_os(variable_of(name)).is_some_and(|it| !it.is_empty())
        {
            eprintln!("warning: --{name} counts only on the command line");
        }
    }
    Ok(T::from_arg_matches(&command.get_matches())?)
}

pub fn layered(command: Command) -> anyhow::Result<(Command, FileSettings)> {
    let command = home::expand_in_paths(command);
    let path = config_path(std::env::args_os()).map(home::expand).transpose();
    let file = match path.map_err(|problem| anyhow!("--config: {problem}"))? {
        Some(path) => read(&path, &command)
            .map_err(|error| anyhow!("--config {}: {error}", path.display()))?,
        None => FileSettings::new(),
    };
    Ok((layer(command, &file), file))
}

fn config_path(mut args: impl Iterator<Item = OsString>) -> Option<PathBuf> {
    while let Some(arg) = args.next() {
        match arg.to_str().and_then(|arg| arg.strip_prefix("--config")) {
            Some("") => return args.next().map(PathBuf::from),
            Some(rest) if rest.starts_with('=') => return Some(rest[1..].into()),
            _ => {}
        }
    }
    std::env::var_os("KEYWELL_CONFIG").filter(|path| !path.is_empty()).map(PathBuf::from)
}

fn layer(command: Command, file: &FileSettings) -> Command {
    let with_sources = |arg: Arg| {
        let Some(name) = arg.get_long().map(String::from) else { return arg };
        let variable = variable_of(&name);
        if FLAGS_ONLY.contains(&&*name) {
            return arg;
        }
        // Templates often leave a variable empty to mean that it is not set.
        let is_empty = std::env::var_os(&variable).is_some_and(|value| value.is_empty());
        let arg = if is_empty { arg } else { arg.env(variable) };
        match file.get(&name) {
            Some(values) => arg.default_values(values).required(false),
            None => arg,
        }
    };
    command.mut_args(with_sources).mut_subcommands(|subcommand| layer(subcommand, file))
}

fn read(path: &std::path::Path, command: &Command) -> anyhow::Result<FileSettings> {
    let text = text_file::read(path)?;
    // The parser's own report quotes the line, which may hold a token.
    let table: toml::Table = text.parse().map_err(|error: toml::de::Error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        anyhow!("line {} is not TOML: {}", before.split('\n').count(), error.message())
    })?;
    let mut settings = FileSettings::new();
    let mut problems = Vec::new();
    for (key, value) in table {
        let name = key.replace('_', "-");
        let values = match &value {
            toml::Value::Array(values) => values.iter().map(scalar).collect(),
            value => scalar(value).map(|value| vec![value]),
        };
        match (find_flag(command, &name).filter(|_| name != "config"), values) {
            (None, _) => problems.push(format!("{key:?} is not a setting")),
            (_, None) => problems.push(format!("{key:?} must be a string, a number or a boolean")),
            (Some(flag), Some(values)) => {
                problems.extend(check(flag, &values).map(|problem| format!("{key:?}: {problem}")));
                if settings.insert(name, values).is_some() {
                    problems.push(format!("{key:?} is set twice"));
                }
            }
        }
    }
    if !problems.is_empty() {
        bail!("{}", problems.join("; "));
    }
    Ok(settings)
}

fn scalar(value: &toml::Value) -> Option<String> {
    match value {
        toml::Value::String(text) => Some(text.clone()),
        toml::Value::Integer(_) | toml::Value::Boolean(_) => Some(value.to_string()),
        _ => None,
    }
}

/// One file serves every subcommand, so a setting of any of them is known.
fn find_flag<'a>(command: &'a Command, name: &str) -> Option<&'a Arg> {
    let own = command.get_arguments().find(|arg| arg.get_long() == Some(name));
    own.or_else(|| command.get_subcommands().find_map(|subcommand| find_flag(subcommand, name)))
}

/// What the flag would say to these values, so that all of a file's problems show at once.
fn check(flag: &Arg, values: &[String]) -> Option<String> {
    let name = flag.get_long()?;
    let alone = Arg::new("value")
        .long(name.to_owned())
        .value_parser(flag.get_value_parser().clone())
        .action(flag.get_action().clone());
    let args = values.iter().map(|value| format!("--{name}={value}"));
    let error =
        Command::new("").no_binary_name(true).arg(alone).try_get_matches_from(args).err()?;
    error.to_string().lines().next().map(|line| line.trim_start_matches("error: ").to_owned())
}
