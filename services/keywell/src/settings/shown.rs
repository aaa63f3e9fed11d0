//! Each setting's value, and where it came from.

use clap::{Arg, ArgMatches, Command, parser::ValueSource};

use super::{sources::layered, variables::variable_of};

const HIDDEN: &str = "(hidden)";

pub struct Setting {
    pub name: String,
    /// `None` if it is not set.
    pub value: Option<String>,
    /// `flag`, `variable`, `file` or `default`.
    pub source: &'static str,
}

impl Setting {
    pub fn origin(&self) -> String {
        match self.source {
            "variable" => variable_of(&self.name),
            source => source.into(),
        }
    }
}

/// Those of the subcommand that is running, by name and without secrets.
pub fn current(command: Command) -> anyhow::Result<Vec<Setting>> {
    let (mut command, file) = layered(command)?;
    command.build();
    let matches = command.clone().get_matches();
    let (mut command, mut matches) = (&command, &matches);
    while let Some((name, inner)) = matches.subcommand()
        && let Some(subcommand) = command.find_subcommand(name)
    {
        (command, matches) = (subcommand, inner);
    }
    let settings = command.get_arguments().filter_map(|arg| {
        let name = arg.get_long().filter(|name| !["help", "json"].contains(name))?;
        let source = match matches.value_source(arg.get_id().as_str()) {
            Some(ValueSource::CommandLine) => "flag",
            Some(ValueSource::EnvVariable) => "variable",
            _ if file.contains_key(name) => "file",
            _ => "default",
        };
        Some(Setting { name: name.into(), value: value(arg, matches), source })
    });
    let mut settings = Vec::from_iter(settings);
    settings.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(settings)
}

fn value(arg: &Arg, matches: &ArgMatches) -> Option<String> {
    let values = matches.get_raw(arg.get_id().as_str())?.map(|value| value.to_string_lossy());
    let text = Vec::from_iter(values).join(",");
    // A URL can carry a password, or a token in its query.
    let is_secret =
        arg.is_hide_env_values_set() || (text.contains("://") && text.contains(['@', '?']));
    Some(if is_secret { HIDDEN.into() } else { text })
}
