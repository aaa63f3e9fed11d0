//! Rewrites the parts of a Python regex to which fancy-regex gives another meaning.

use fancy_regex::Regex;

const CHARACTER: &str = r"\\x[0-9a-fA-F]{2}|\\u[0-9a-fA-F]{4}|\\U[0-9a-fA-F]{8}|\\.|.";
const SET: &str = r"\[\^?+(?:\\.|[^\\])(?:\\.|[^\]\\])*\]";
const REPEAT: &str = r"(?:[*+?]|\{(?:[0-9]+|[0-9]*,[0-9]*)\})[?+]?";
const OPENING: &str = r"\(\?(?:P<\w+>|[a-zA-Z-]*[:)]|<[=!]|P=|.)";
const WORD: &str = r"[\p{L}\p{N}_]";
/// Python's case folding joins these, and Unicode's keeps the last two apart.
const LETTERS_I: &str = "iI\u{130}\u{131}";

pub enum Problem {
    /// Python refuses the pattern too.
    NotPython(String),
    /// Python reads it, and keywell can't do the same.
    Unsupported(String),
}

/// In fancy-regex's syntax.
pub struct Rewritten {
    pub whole: String,
    /// With `.*` for all that comes before the first colon of each alternative.
    pub any_localpart: String,
}

pub fn rewrite(pattern: &str) -> Result<Rewritten, Problem> {
    let tokens = regex(&format!("(?s){SET}|{REPEAT}|{OPENING}|{CHARACTER}"))?;
    let (mut whole, mut any_localpart) = (String::new(), String::from(".*"));
    let (mut ignores_case, mut outer_groups) = (false, Vec::new());
    let (mut is_past_colon, mut can_repeat) = (false, false);
    for found in tokens.find_iter(pattern).flatten() {
        let token = found.as_str();
        let is_repeat = token.starts_with(['*', '+', '?', '{']) && token != "{";
        let is_flags = token.starts_with("(?") && token.ends_with(')');
        let piece = match token {
            _ if is_repeat && !can_repeat => return Err(lacks(token, "it has nothing to repeat")),
            _ if is_repeat => token.replace("{,", "{0,"),
            _ if is_flags && found.start() > 0 => return Err(lacks(token, "flags come first")),
            _ if token.starts_with('(') => {
                outer_groups.extend((!is_flags).then_some(ignores_case));
                opening(token, &mut ignores_case)?
            }
            ")" => {
                ignores_case =
                    outer_groups.pop().ok_or_else(|| lacks(token, "it closes nothing"))?;
                token.into()
            }
            // The usual `$` needs no look-ahead, which would cost the fast engine.
            "$" if found.end() == pattern.len() => r"\n?\z".into(),
            "$" => r"(?=\n?\z)".into(),
            r"\Z" => r"\z".into(),
            r"\b" => format!("(?:(?<={WORD})(?!{WORD})|(?<!{WORD})(?={WORD}))"),
            r"\B" => format!("(?:(?<={WORD})(?={WORD})|(?<!{WORD})(?!{WORD}))"),
            "." | "|" | "^" | r"\A" => token.into(),
            "[" => return Err(lacks(token, "it is never closed")),
            _ if token.starts_with('[') => set(&token[1..token.len() - 1], ignores_case)?,
            _ if ignores_case => set(token, true)?,
            _ => character(token)?,
        };
        let is_anchor = ["|", "^", "$", r"\A", r"\Z", r"\b", r"\B"].contains(&token);
        can_repeat = !is_repeat && !is_anchor && !token.starts_with('(');
        whole += &piece;
        match (token, outer_groups.is_empty()) {
            ("|", true) => (is_past_colon, any_localpart) = (false, any_localpart + "|.*"),
            (":", true) => is_past_colon = true,
            _ => {}
        }
        if is_past_colon || is_flags {
            any_localpart += &piece;
        }
    }
    Ok(Rewritten { whole, any_localpart })
}

fn opening(token: &str, ignores_case: &mut bool) -> Result<String, Problem> {
    let flags = token.strip_prefix("(?").and_then(|rest| rest.strip_suffix([':', ')']));
    match (token, flags) {
        ("(" | "(?=" | "(?!" | "(?<=" | "(?<!" | "(?>", _) => {}
        ("(?P=", _) => return Err(unsupported(token, "a backreference")),
        ("(?(", _) => return Err(unsupported(token, "a condition")),
        ("(?#", _) => return Err(unsupported(token, "a comment")),
        (_, Some(flags)) if flags.contains(['a', 'm', 'x']) => {
            return Err(unsupported(token, "a flag other than i, s and u"));
        }
        (_, Some(flags)) if flags.chars().all(|flag| "isu-".contains(flag)) => {
            let (on, off) = flags.split_once('-').unwrap_or((flags, ""));
            *ignores_case = (*ignores_case || on.contains('i')) && !off.contains('i');
        }
        _ if token.starts_with("(?P<") => {}
        _ => return Err(lacks(token, "a group's name is written (?P<name>…)")),
    }
    Ok(token.into())
}

/// Inside brackets, Python has no `[:alpha:]`, `&&` or nested sets.
fn set(inside: &str, ignores_case: bool) -> Result<String, Problem> {
    let (negation, inside) = inside.split_at(usize::from(inside.starts_with('^')));
    let mut members = String::new();
    let ranges = regex(&format!("(?s)({CHARACTER})(?:-({CHARACTER}))?"))?;
    for range in ranges.captures_iter(inside).flatten() {
        let ends = range.iter().skip(1).flatten().map(|end| character(end.as_str()));
        members += &ends.collect::<Result<Vec<_>, _>>()?.join("-");
    }
    if ignores_case && regex(&format!("[{members}]"))?.is_match(LETTERS_I).unwrap_or(false) {
        members += LETTERS_I;
    }
    Ok(format!("[{negation}{members}]"))
}

/// A literal or a class, in a form that means the same inside brackets and outside.
fn character(token: &str) -> Result<String, Problem> {
    Ok(match Vec::from_iter(token.chars())[..] {
        ['\\'] => return Err(lacks(token, "it escapes nothing")),
        ['\\', 'w'] => WORD.into(),
        ['\\', 'W'] => format!("[^{WORD}]"),
        ['\\', 's'] => r"[\s\x1c-\x1f]".into(),
        ['\\', 'S'] => r"[^\s\x1c-\x1f]".into(),
        ['\\', 'b'] => r"\x08".into(),
        ['\\', 'd' | 'D' | 'a' | 'f' | 'n' | 'r' | 't' | 'v'] => token.into(),
        ['\\', '0'..='9'] => return Err(unsupported(token, "a backreference or an octal escape")),
        ['\\', 'N'] => return Err(unsupported(token, r"a character's name (write \uXXXX)")),
        ['\\', 'a'..='z' | 'A'..='Z'] => return Err(lacks(token, "it has no such escape")),
        ['\\', literal] | [literal] => format!(r"\x{{{:x}}}", u32::from(literal)),
        _ => token.into(),
    })
}

fn regex(pattern: &str) -> Result<Regex, Problem> {
    Regex::new(pattern).map_err(|error| Problem::Unsupported(error.to_string()))
}

fn lacks(token: &str, reason: &str) -> Problem {
    Problem::NotPython(format!("Python refuses `{token}`: {reason}"))
}

fn unsupported(token: &str, construct: &str) -> Problem {
    Problem::Unsupported(format!("keywell doesn't read `{token}`, {construct}"))
}
