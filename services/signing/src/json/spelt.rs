//! JSON that stays text until it is wanted.
//!
//! serde_json rounds a number before anyone sees it, and refuses a whole text for a flaw in a part
//! that other servers never read. So it only checks the grammar here, and decodes strings.

use std::collections::BTreeMap;

use keywell_domain::without_private_name;
use keywell_keys::Result;
use ruma_common::CanonicalJsonValue;
use serde::de::IgnoredAny;

use super::{MAX_TEXT_BYTES, Object, number::Numbers};
use crate::malformed;

/// What Synapse keeps of an event may have this many levels, with the event as the first.
const MAX_DEPTH: usize = 127;
/// What it throws away may have about as many as Python can parse.
const MAX_IGNORED_DEPTH: usize = 990;

/// One value of a text that is known to be JSON.
#[derive(Clone, Copy)]
pub struct Spelt<'a> {
    pub text: &'a str,
    /// How many objects and lists are around it.
    depth: usize,
    /// How many it has within itself, if it is a member.
    levels: usize,
}

impl<'a> Spelt<'a> {
    pub fn new(text: &'a str) -> Result<Self> {
        serde_json::from_str::<IgnoredAny>(&without_private_name(text))
            .map_err(|error| malformed(format_args!("Not JSON: {error}")))?;
        Ok(Self { text: text.trim_ascii(), depth: 0, levels: 0 })
    }

    /// Each name and value, in the order of the text. Of two with one name, the last counts.
    pub fn members(self) -> Result<impl Iterator<Item = (Self, Self)>> {
        let inside = self.text.strip_prefix('{').ok_or_else(|| malformed("Not a JSON object"))?;
        let mut tokens = Tokens(inside);
        let mut next = move || {
            tokens.skip_value().map(|(text, levels)| Self { text, depth: self.depth + 1, levels })
        };
        Ok(std::iter::from_fn(move || next().zip(next())))
    }

    pub fn select(self, wanted: impl Fn(&str) -> bool) -> Result<BTreeMap<String, Self>> {
        let mut selected = BTreeMap::new();
        for (name, value) in self.members()? {
            selected.extend(name.string().filter(|name| wanted(name)).map(|name| (name, value)));
        }
        Ok(selected)
    }

    /// Each member that is `wanted` must be canonical.
    pub fn select_canonical(self, wanted: impl Fn(&str) -> bool) -> Result<Object> {
        let members = self.select(wanted)?.into_iter();
        members.map(|(name, value)| Ok((name, value.canonical(Numbers::Strict)?))).collect()
    }

    pub fn member(self, wanted: &str) -> Option<Self> {
        self.select(|name| name == wanted).ok()?.into_values().next()
    }

    pub fn string(self) -> Option<String> {
        string(self.text)
    }

    pub fn is_null(self) -> bool {
        self.text == "null"
    }

    /// For a member, which may be passed over and never read.
    pub fn check_depth(self) -> Result<()> {
        let problem = || malformed(format_args!("The JSON has over {MAX_IGNORED_DEPTH} levels"));
        (self.depth + self.levels <= MAX_IGNORED_DEPTH).then_some(()).ok_or_else(problem)
    }

    pub fn object(self, numbers: Numbers) -> Result<Object> {
        match self.canonical(numbers)? {
            CanonicalJsonValue::Object(object) => Ok(object),
            _ => Err(malformed("Not a JSON object")),
        }
    }

    pub fn canonical(self, numbers: Numbers) -> Result<CanonicalJsonValue> {
        if self.text.len() > MAX_TEXT_BYTES {
            return Err(super::too_long());
        }
        Tokens(self.text)
            .value(self.depth, numbers)
            .map_err(|flaw| malformed(format_args!("Not canonical JSON: {flaw}")))
    }
}

const HALF_A_PAIR: &str = "a string has half of a surrogate pair";

fn string(token: &str) -> Option<String> {
    match token.contains('\\') {
        true => serde_json::from_str(token).ok(),
        false => token.strip_prefix('"')?.strip_suffix('"').map(String::from),
    }
}

/// The rest of a text that is known to be JSON, so its commas and colons say nothing.
struct Tokens<'a>(&'a str);

impl<'a> Tokens<'a> {
    fn peek(&mut self) -> Option<u8> {
        let is_filler = |byte: &u8| byte.is_ascii_whitespace() || b",:".contains(byte);
        self.0 = &self.0[self.0.bytes().take_while(is_filler).count()..];
        self.0.bytes().next()
    }

    fn take(&mut self) -> &'a str {
        let (first, bytes) = (self.peek(), self.0.as_bytes());
        let length = match first {
            Some(b'{' | b'}' | b'[' | b']') => 1,
            Some(b'"') => {
                let is_escaped = |end: &usize| {
                    bytes[..*end].iter().rev().take_while(|byte| **byte == b'\\').count() % 2 == 1
                };
                let mut quotes = self.0[1..].match_indices('"').map(|(index, _)| index + 1);
                quotes.find(|end| !is_escaped(end)).map_or(bytes.len(), |end| end + 1)
            }
            _ => bytes
                .iter()
                .take_while(|it| it.is_ascii_alphanumeric() || b"+-.".contains(it))
                .count(),
        };
        let (token, rest) = self.0.split_at_checked(length).unwrap_or((self.0, ""));
        self.0 = rest;
        token
    }

    fn has_value(&mut self) -> bool {
        !matches!(self.peek(), None | Some(b'}' | b']'))
    }

    /// The next value's text, and how many levels it has.
    fn skip_value(&mut self) -> Option<(&'a str, usize)> {
        let (start, mut open, mut levels) = (self.has_value().then_some(self.0)?, 0, 0);
        loop {
            match self.take() {
                "{" | "[" => open += 1,
                "}" | "]" => open -= 1,
                "" => return None,
                _ => {}
            }
            levels = levels.max(open);
            if open == 0 {
                return Some((&start[..start.len() - self.0.len()], levels));
            }
        }
    }

    /// Takes the whole value even if it has a flaw, since a later member may replace it.
    fn value(&mut self, depth: usize, numbers: Numbers) -> Result<CanonicalJsonValue, String> {
        if depth >= MAX_DEPTH && matches!(self.peek(), Some(b'{' | b'[')) {
            self.skip_value();
            return Err(format!("it has over {MAX_DEPTH} levels"));
        }
        match self.take() {
            "{" => self.object(depth + 1, numbers).map(Into::into),
            "[" => {
                let next = || self.has_value().then(|| self.value(depth + 1, numbers));
                let values = Vec::from_iter(std::iter::from_fn(next));
                self.take();
                values.into_iter().collect::<Result<_, _>>().map(CanonicalJsonValue::Array)
            }
            "null" => Ok(CanonicalJsonValue::Null),
            word @ ("true" | "false") => Ok((word == "true").into()),
            text if text.starts_with('"') => Ok(string(text).ok_or(HALF_A_PAIR)?.into()),
            number => numbers.read(number),
        }
    }

    fn object(&mut self, depth: usize, numbers: Numbers) -> Result<Object, String> {
        let (mut members, mut flaws) = (Object::new(), BTreeMap::new());
        while self.has_value() {
            match (string(self.take()), self.value(depth, numbers)) {
                (Some(name), Ok(value)) => {
                    if !flaws.is_empty() {
                        flaws.remove(&Some(name.clone()));
                    }
                    members.insert(name, value);
                }
                (name, value) => {
                    flaws.insert(name, value.err().unwrap_or_else(|| HALF_A_PAIR.into()));
                }
            }
        }
        self.take();
        flaws.into_values().next().map_or(Ok(members), Err)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn canonical(text: &str) -> Result<String> {
        Ok(Spelt::new(text)?.canonical(Numbers::Strict)?.to_string())
    }

    #[test]
    fn punctuation_in_a_string_is_text() {
        let text = r#" { "a\"}" : [ "]\\" , { } , [ ] , -1 ] , "b:," : "é\u00e9\"" , "c":null } "#;
        let expected = serde_json::from_str::<serde_json::Value>(text).unwrap().to_string();
        assert_eq!(canonical(text).unwrap(), expected);
        let values = Spelt::new(text).unwrap().members().unwrap().map(|(_, value)| value.text);
        assert_eq!(
            Vec::from_iter(values),
            [r#"[ "]\\" , { } , [ ] , -1 ]"#, r#""é\u00e9\"""#, "null"]
        );
    }

    #[test]
    fn a_flaw_counts_unless_a_later_member_replaces_it() {
        let deep = "[".repeat(MAX_DEPTH) + &"]".repeat(MAX_DEPTH);
        assert!(canonical(&deep).is_ok());
        for flawed in ["0.5", "1e999", r#"["\ud800", 1]"#, r#"{"\ud800": 1}"#, &deep] {
            assert!(canonical(&format!(r#"{{"a": 1, "a": {flawed}}}"#)).is_err(), "{flawed}");
            assert_eq!(canonical(&format!(r#"{{"a": {flawed}, "a": 1}}"#)).unwrap(), r#"{"a":1}"#);
        }
    }
}
