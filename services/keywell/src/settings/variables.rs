//! Finds the `KEYWELL_*` variables that nothing reads.

use clap::Command;

const PREFIX: &str = "KEYWELL_";
/// Of 1: below this, a name has too little in common with a setting to suggest it.
const SIMILAR: f64 = 0.5;

/// The variable of the flag with this name.
pub fn variable_of(flag: &str) -> String {
    format!("{PREFIX}{}", flag.replace('-', "_").to_uppercase())
}

/// A warning for each, which never holds its value.
pub fn unknown_variables(command: &Command) -> Vec<String> {
    let known = variables(command);
    let warnings = std::env::vars_os().filter_map(|(name, value)| {
        let name = name.into_string().ok().filter(|name| !known.contains(name))?;
        let upper = name.to_uppercase().replace('-', "_");
        let rest = upper.strip_prefix(PREFIX)?;
        if is_service_link(rest, &value.to_string_lossy()) {
            return None;
        }
        let scores = known.iter().map(|it| (similarity(rest, &it[PREFIX.len()..]), it));
        Some(match scores.max_by(|a, b| a.0.total_cmp(&b.0)).filter(|best| best.0 >= SIMILAR) {
            Some((_, likely)) => format!("{name} is not a setting: did you mean {likely}?"),
            None => format!("{name} is not a setting"),
        })
    });
    warnings.collect()
}

fn similarity(written: &str, setting: &str) -> f64 {
    let score = strsim::normalized_damerau_levenshtein(written, setting);
    if setting.starts_with(written) { score.max(SIMILAR) } else { score }
}

fn variables(command: &Command) -> Vec<String> {
    let own = command.get_arguments().filter_map(|arg| arg.get_long()).map(variable_of);
    own.chain(command.get_subcommands().flat_map(variables)).collect()
}

/// Kubernetes sets these for each Service whose name starts with `keywell`.
fn is_service_link(name: &str, value: &str) -> bool {
    let words = Vec::from_iter(name.split('_'));
    let is_port = |words: &[&str]| matches!(words, ["PORT", _, "TCP" | "UDP" | "SCTP"]);
    name == "PORT"
        || (name.ends_with("_PORT") && value.contains("://"))
        || words.windows(2).any(|pair| matches!(pair, ["SERVICE", "HOST" | "PORT"]))
        || words.windows(3).any(is_port)
}
