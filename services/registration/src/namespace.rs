//! One entry of `namespaces.users`.

use fancy_regex::{Expr, Regex, RegexBuilder};

use super::python_regex::{self, Problem, Rewritten};

/// Enough for `\w{1,255}`, whose every repetition holds all of Unicode's letters.
const MAX_COMPILED_BYTES: usize = 64 << 20;
/// A user ID's limit.
const MAX_EXAMPLE_CHARS: usize = 255;

#[derive(Debug)]
pub struct Namespace {
    regex: Regex,
    pub is_exclusive: bool,
    /// False only if no user of the server can match.
    pub may_be_on_server: bool,
    /// The starts of user IDs that may match.
    pub examples: Vec<String>,
    /// Why the pattern wasn't read as Python's.
    pub doubt: Option<String>,
}

impl Namespace {
    /// A pattern in a syntax that Python lacks, such as `\p{L}`, is read in that of Rust.
    pub fn new(pattern: &str, is_exclusive: bool, server_name: &str) -> Result<Self, String> {
        let invalid = |problem: &str| format!("the regex {pattern:?} is invalid: {problem}");
        let (Rewritten { whole, any_localpart }, not_python) = match python_regex::rewrite(pattern)
        {
            Ok(rewritten) => (rewritten, None),
            Err(Problem::NotPython(problem)) => {
                (Rewritten { whole: pattern.into(), any_localpart: String::new() }, Some(problem))
            }
            Err(Problem::Unsupported(problem)) => return Err(invalid(&problem)),
        };
        let regex =
            anchored(&whole).map_err(|error| invalid(not_python.as_ref().unwrap_or(&error)))?;
        let branches =
            match Expr::parse_tree(&whole).map_err(|error| invalid(&error.to_string()))?.expr {
                Expr::Alt(branches) => branches,
                only => vec![only],
            };
        let start = |text: String| {
            format!("@{}", text.trim_start_matches('@').split(':').next().unwrap_or_default())
        };
        Ok(Self {
            regex,
            is_exclusive,
            may_be_on_server: may_match(&any_localpart, &format!("@a:{server_name}")),
            examples: branches.iter().map(example).map(start).collect(),
            doubt: not_python.map(|problem| {
                format!("the regex {pattern:?} is not read as Synapse reads it: {problem}")
            }),
        })
    }

    pub fn matches(&self, user_id: &str) -> bool {
        self.regex.is_match(user_id).unwrap_or(false)
    }
}

/// Synapse anchors a namespace at its start only.
fn anchored(pattern: &str) -> Result<Regex, String> {
    let mut builder = RegexBuilder::new(&format!("^(?:{pattern})"));
    builder.delegate_size_limit(MAX_COMPILED_BYTES).build().map_err(|error| error.to_string())
}

fn may_match(pattern: &str, text: &str) -> bool {
    anchored(pattern).ok().and_then(|regex| regex.is_match(text).ok()).unwrap_or(true)
}

/// A short text that it probably matches.
fn example(expression: &Expr) -> String {
    match expression {
        Expr::Literal { val, .. } => val.clone(),
        Expr::Any { .. } => "a".into(),
        Expr::Delegate { inner, .. } => {
            let (set, mut usual) =
                (Regex::new(inner), ('a'..='z').chain('0'..='9').chain('!'..='~'));
            let holds =
                |c: &char| set.iter().any(|set| set.is_match(&c.to_string()).unwrap_or(false));
            usual.find(holds).into_iter().collect()
        }
        Expr::Concat(parts) => parts.iter().map(example).collect(),
        Expr::Alt(branches) => branches.iter().take(1).map(example).collect(),
        Expr::Group(inner) => example(inner),
        Expr::AtomicGroup(inner) => example(inner),
        Expr::Repeat { child, lo, .. } => {
            let text = example(child).repeat(MAX_EXAMPLE_CHARS.min(*lo));
            text.chars().take(MAX_EXAMPLE_CHARS).collect()
        }
        _ => String::new(),
    }
}
