//! One entry of `namespaces.users`.

use fancy_regex::{Regex, RegexBuilder};

use super::python_regex::{self, Branch};

/// Enough for `\w{1,255}`, whose every repetition holds all of Unicode's letters.
const MAX_COMPILED_BYTES: usize = 64 << 20;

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
        let branches = match python_regex::parse(pattern) {
            Ok(branches) => branches,
            Err(problem) => {
                let start = pattern.split_once('@').map_or("", |(_, rest)| rest);
                let start =
                    start.split(|c: char| !c.is_alphanumeric() && !"_-=".contains(c)).next();
                return Ok(Self {
                    regex: anchored(pattern).map_err(|_| invalid(problem))?,
                    is_exclusive,
                    may_be_on_server: true,
                    examples: vec![format!("@{}", start.unwrap_or_default())],
                    doubt: Some(format!(
                        "the regex {pattern:?} is not read as Synapse reads it: {problem}"
                    )),
                });
            }
        };
        let regex = anchored(&python_regex::joined(&branches)).or_else(|_| anchored(pattern));
        Ok(Self {
            regex: regex.map_err(|problem| invalid(&problem))?,
            is_exclusive,
            may_be_on_server: branches.iter().any(|branch| may_end_in(branch, server_name)),
            examples: branches.iter().map(example).collect(),
            doubt: None,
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

/// Whether what follows the branch's first colon, if it has one, fits the server's name.
fn may_end_in(branch: &Branch, server_name: &str) -> bool {
    let tail = branch.iter().skip_while(|piece| !piece.is_colon());
    let tail: String = tail.map(|piece| piece.text.as_str()).collect();
    let regex = anchored(&format!(".*{tail}")).ok();
    regex.is_none_or(|regex| regex.is_match(&format!("@a:{server_name}")).unwrap_or(true))
}

fn example(branch: &Branch) -> String {
    let text: String = branch.iter().map(|piece| piece.example.as_str()).collect();
    format!("@{}", text.trim_start_matches('@').split(':').next().unwrap_or_default())
}
