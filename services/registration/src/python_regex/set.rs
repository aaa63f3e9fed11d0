//! One character of a Python pattern: a literal, a class such as `\w`, or a set in brackets.

use super::Flags;

/// Python's case folding joins these, and Unicode's keeps the last two apart.
const LETTERS_I: [char; 4] = ['i', 'I', '\u{130}', '\u{131}'];

#[derive(Clone, Copy)]
pub enum Member {
    /// Code points, which in Python may be surrogates.
    Range(u32, u32),
    /// The letter of `\d`, `\s`, `\w` or their opposites.
    Class(char),
}

impl Member {
    pub fn of(code: impl Into<u32>) -> Self {
        let code = code.into();
        Self::Range(code, code)
    }

    /// Whether it holds a character of a user ID.
    fn holds(self, c: char) -> bool {
        match self {
            Self::Range(first, last) => (first..=last).contains(&c.into()),
            Self::Class(letter) => {
                letter.is_lowercase()
                    == match letter.to_ascii_lowercase() {
                        'd' => c.is_ascii_digit(),
                        'w' => c.is_alphanumeric() || c == '_',
                        _ => false,
                    }
            }
        }
    }

    fn written(self, flags: Flags) -> String {
        match self {
            Self::Class(letter) => class(letter, flags),
            Self::Range(first, last) => {
                let mut text = range(first, last.min(0xd7ff)) + &range(first.max(0xe000), last);
                if flags.ignore_case && flags.ascii {
                    let letters = ('a'..='z').chain('A'..='Z').filter(|c| self.holds(*c));
                    text.extend(
                        letters.flat_map(|c| [c.to_ascii_lowercase(), c.to_ascii_uppercase()]),
                    );
                } else if flags.ignore_case && LETTERS_I.iter().any(|c| self.holds(*c)) {
                    text.extend(LETTERS_I);
                }
                text
            }
        }
    }
}

fn range(first: u32, last: u32) -> String {
    if first > last { String::new() } else { format!(r"\x{{{first:x}}}-\x{{{last:x}}}") }
}

pub fn class(letter: char, flags: Flags) -> String {
    let members = match (letter.to_ascii_lowercase(), flags.ascii) {
        ('d', true) => "0-9",
        ('d', false) => r"\p{Nd}",
        ('w', true) => "0-9A-Za-z_",
        ('w', false) => r"\p{L}\p{N}_",
        (_, true) => r"\x09-\x0d\x20",
        (_, false) => r"\s\x1c-\x1f",
    };
    format!("[{}{members}]", if letter.is_uppercase() { "^" } else { "" })
}

/// The set in fancy-regex's syntax.
pub fn written(members: &[Member], is_negated: bool, flags: Flags) -> String {
    let inside: String = members.iter().map(|member| member.written(flags)).collect();
    let set = match (inside.is_empty(), is_negated) {
        (true, false) => r"[^\s\S]".into(),
        (true, true) => r"[\s\S]".into(),
        (false, false) => format!("[{inside}]"),
        (false, true) => format!("[^{inside}]"),
    };
    if flags.ignore_case && !flags.ascii { format!("(?i:{set})") } else { set }
}

/// A character of the set that a user ID may have.
pub fn example(members: &[Member], is_negated: bool) -> Option<char> {
    let mut usual = ('a'..='z').chain('0'..='9').chain('!'..='~');
    usual.find(|c| members.iter().any(|member| member.holds(*c)) != is_negated)
}
