//! Takes keywell's fields from the file, and notes what Synapse would object to.

use std::{collections::HashMap, net::IpAddr};

use ipnet::IpNet;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::Value;
use serde_saphyr::{
    DuplicateKeyPolicy, Error, NonFiniteFloatPolicy, Spanned, Tagged,
    granit_parser::{Event, Parser},
};

use super::namespace::Namespace;

/// `Value` also makes null of a number that is too large, such as the token `12e999`.
const NULLS: [&str; 5] = ["", "~", "null", "Null", "NULL"];

type Mapping = HashMap<String, Spanned<Tagged<Value>>>;

#[derive(Deserialize)]
struct File {
    namespaces: Namespaces,
}

#[derive(Deserialize)]
struct Namespaces {
    users: Vec<Mapping>,
}

pub struct Fields<'a> {
    yaml: &'a str,
    mapping: Mapping,
    pub doubts: Vec<String>,
}

impl<'a> Fields<'a> {
    pub fn parse(yaml: &'a str) -> Result<Self, String> {
        let mapping = parse(yaml)?;
        refuse_second_merge(yaml)?;
        Ok(Self { yaml, mapping, doubts: Vec::new() })
    }

    fn object(&mut self, problem: &str) {
        self.doubts.push(format!("Synapse refuses this file: {problem}"));
    }

    /// A value, and how it is written.
    fn get(&self, name: &str) -> Result<(&Value, &'a str), String> {
        let field = self.mapping.get(name).ok_or_else(|| format!("missing field `{name}`"))?;
        let (Tagged(value, tag), span) = (&field.value, field.defined.span());
        let start = span.byte_offset().unwrap_or_default() as usize;
        let written = self.yaml.get(start..start + span.byte_len().unwrap_or_default() as usize);
        match (tag.as_deref().map(|tag| tag.trim_start_matches("tag:yaml.org,2002:")), value) {
            (None, _) => Ok((value, written.unwrap_or_default())),
            (Some("str"), _) | (Some("null"), Value::Null) => Ok((value, "")),
            (Some("bool"), Value::Bool(_)) => Ok((value, "true")),
            _ => {
                Err(format!("`{name}` has a YAML tag: remove it, or quote text that starts with !"))
            }
        }
    }

    /// A number or a date is taken as it is written.
    pub fn text(&mut self, name: &str) -> Result<String, String> {
        let (value, written) = self.get(name)?;
        if value.is_array() || value.is_object() {
            return Err(format!("`{name}` must be a string"));
        }
        let mut text = value.as_str().unwrap_or(written).to_owned();
        // To Synapse, a `|` block has no last line end if the file has none.
        if self.yaml.ends_with(written)
            && text.strip_suffix('\n').is_some_and(|it| written.ends_with(it))
        {
            text.pop();
        }
        if !value.is_string() || is_numeric(written) {
            self.doubts
                .push(format!("Synapse may not read `{name}` as a string: put it in quotes"));
        }
        Ok(text)
    }

    /// A field that Synapse needs, and keywell can do without.
    pub fn optional_text(
        &mut self,
        name: &str,
        may_be_null: bool,
    ) -> Result<Option<String>, String> {
        if !self.mapping.contains_key(name) {
            self.object(&format!("missing field `{name}`"));
        } else if !matches!(self.get(name)?, (Value::Null, written) if NULLS.contains(&written)) {
            return self.text(name).map(Some);
        } else if !may_be_null {
            self.object(&format!("`{name}` must be a string"));
        }
        Ok(None)
    }

    /// To Synapse, `y`, `n` and `tRue` are text.
    fn boolean(&self, name: &str) -> Result<bool, String> {
        const SPELLINGS: &str = "true True TRUE false False FALSE yes Yes YES no No NO \
                                 on On ON off Off OFF";
        let (value, written) = self.get(name)?;
        let boolean = value.as_bool().filter(|_| SPELLINGS.split(' ').any(|it| it == written));
        boolean.ok_or_else(|| format!("`{name}` must be true or false, without quotes"))
    }

    /// An option that Synapse hands to Python's `if`, whatever its type.
    pub fn is_truthy(&self, name: &str) -> Result<bool, String> {
        if !self.mapping.contains_key(name) {
            return Ok(false);
        }
        match self.get(name)? {
            (Value::Null, written) if NULLS.contains(&written) => Ok(false),
            (Value::Number(_), "0") => Ok(false),
            (Value::Number(_), "1") => Ok(true),
            (Value::String(text), written) if !is_numeric(written) => Ok(!text.is_empty()),
            _ => self.boolean(name),
        }
    }

    /// An option of which Synapse takes only a boolean.
    pub fn switch(&mut self, name: &str) -> Result<bool, String> {
        if !self.mapping.contains_key(name) {
            return Ok(false);
        }
        self.get(name)?;
        Ok(self.boolean(name).map_err(|problem| self.object(&problem)) == Ok(true))
    }

    pub fn ip_ranges(&self, name: &str) -> Result<Vec<IpNet>, String> {
        let problem =
            || format!("`{name}` must be a list of addresses or ranges, such as [10.0.0.0/8]");
        let range = |entry: &Value| {
            let text = entry.as_str()?;
            text.parse().ok().or_else(|| Some(text.parse::<IpAddr>().ok()?.into()))
        };
        match self.mapping.contains_key(name).then(|| self.get(name)).transpose()? {
            None | Some((Value::Null | Value::Bool(false), _)) => Ok(Vec::new()),
            Some((Value::Array(entries), _)) => {
                entries.iter().map(|it| range(it).ok_or_else(problem)).collect()
            }
            Some(_) => Err(problem()),
        }
    }

    pub fn users(&mut self, server_name: &str) -> Result<Vec<Namespace>, String> {
        const NO_LIST: &str = "`namespaces.users` must be a list, such as []";
        const NO_MAPPING: &str = "`namespaces` must be a mapping, such as {users: []}";
        match self.get("namespaces")?.0 {
            Value::Null => self.object(NO_MAPPING),
            Value::Object(namespaces) => match namespaces.get("users") {
                None => {}
                Some(Value::Null) => self.object(NO_LIST),
                Some(Value::Array(_)) => return self.namespaces(server_name),
                Some(_) => return Err(NO_LIST.into()),
            },
            _ => return Err(NO_MAPPING.into()),
        }
        Ok(Vec::new())
    }

    fn namespaces(&mut self, server_name: &str) -> Result<Vec<Namespace>, String> {
        let entries = parse::<File>(self.yaml)?.namespaces.users.into_iter().enumerate();
        let mut read = |mapping| {
            let mut entry = Fields { yaml: self.yaml, mapping, doubts: Vec::new() };
            let (pattern, is_exclusive) = (entry.text("regex")?, entry.boolean("exclusive")?);
            let mut namespace = Namespace::new(&pattern, is_exclusive, server_name)?;
            self.doubts.extend(entry.doubts.into_iter().chain(namespace.doubt.take()));
            Ok(namespace)
        };
        let namespaces = entries.map(|(index, entry)| {
            read(entry).map_err(|problem: String| format!("namespaces.users[{index}]: {problem}"))
        });
        namespaces.collect()
    }
}

/// Synapse's YAML has numbers and dates that serde-saphyr lacks, such as `12:30`.
fn is_numeric(written: &str) -> bool {
    written.contains(|c: char| c.is_ascii_digit())
        && written.chars().all(|c| c.is_ascii_digit() || "+-_:.".contains(c))
}

/// Of two `<<` in a mapping, Synapse takes only the last, and serde-saphyr prefers the first.
fn refuse_second_merge(yaml: &str) -> Result<(), String> {
    let (mut has_merged, mut outer) = (false, Vec::new());
    for (event, span) in Parser::new_from_str(yaml).map_while(Result::ok) {
        match event {
            Event::MappingStart { .. } => outer.push(std::mem::take(&mut has_merged)),
            Event::MappingEnd { .. } => has_merged = outer.pop().unwrap_or_default(),
            Event::Scalar { value, .. } if value == "<<" && has_merged => {
                return Err(format!(
                    "line {} has a second `<<`: write `<<: [*a, *b]`",
                    span.start.line()
                ));
            }
            Event::Scalar { value, .. } => has_merged |= value == "<<",
            _ => {}
        }
    }
    Ok(())
}

/// An error names a place, and quotes nothing.
fn parse<T: DeserializeOwned>(yaml: &str) -> Result<T, String> {
    let options = serde_saphyr::options! {
        duplicate_keys: DuplicateKeyPolicy::LastWins,
        non_finite_float_policy: NonFiniteFloatPolicy::PassThrough,
        with_snippet: false,
    };
    serde_saphyr::from_str_with_options(yaml, options).map_err(|error| {
        let problem = match error.original_error() {
            Error::ExternalMessage { msg, .. } => msg,
            Error::Unexpected { .. } => {
                "expected `name: value`, with a plain space after the colon"
            }
            Error::MultipleDocuments { .. } => "a second document starts: remove the `---`",
            Error::UnknownAnchor { .. } => "an alias has no anchor: quote text that starts with *",
            Error::Budget { .. } => "it is nested too deeply, or has too many aliases",
            _ => "a tag, an alias or a `<<` doesn't fit its value",
        };
        let place =
            error.location().map(|at| format!(" (line {}, column {})", at.line(), at.column()));
        format!("it is not YAML that keywell reads: {problem}{}", place.unwrap_or_default())
    })
}
