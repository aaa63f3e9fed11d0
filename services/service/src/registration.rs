//! The appservice registration: tokens, and which users are the bridge's.

use fancy_regex::Regex;
use serde::Deserialize;

use crate::Token;

/// A registration that can't be used. The text never holds a token.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct RegistrationError(String);

/// Whose a user is, as the homeserver decides it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ownership {
    /// The homeserver asks keywell for this user's keys.
    Exclusive,
    /// The bridge may act as this user, but the homeserver never asks keywell for their keys.
    Shared,
    /// Not the bridge's.
    Outside,
}

/// What keywell needs of a registration.
#[derive(Debug)]
pub struct Registration {
    /// Its name at the homeserver.
    pub id: Option<String>,
    /// What the bridge presents.
    pub as_token: Token,
    /// What the homeserver presents.
    pub hs_token: Token,
    /// The bridge's own user.
    pub sender: String,
    /// What only the homeserver acts on.
    pub options: RegistrationOptions,
    server_name: String,
    users: Vec<(Regex, bool)>,
}

/// The fields that `keywell doctor` looks at.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct RegistrationOptions {
    /// Where the homeserver calls.
    pub url: Option<String>,
    receive_ephemeral: bool,
    #[serde(rename = "de.sorunome.msc2409.push_ephemeral")]
    push_ephemeral: bool,
    #[serde(rename = "org.matrix.msc3202")]
    msc3202: bool,
}

impl RegistrationOptions {
    /// Whether transactions carry to-device messages and device lists.
    pub fn gets_encryption_data(&self) -> bool {
        self.msc3202 && (self.receive_ephemeral || self.push_ephemeral)
    }
}

#[derive(Deserialize)]
struct File {
    #[serde(default)]
    id: Option<String>,
    as_token: String,
    hs_token: String,
    sender_localpart: String,
    namespaces: Namespaces,
}

#[derive(Deserialize)]
struct Namespaces {
    users: Option<Vec<Namespace>>,
}

#[derive(Deserialize)]
struct Namespace {
    regex: String,
    exclusive: bool,
}

impl Registration {
    /// Reads the YAML that the homeserver reads.
    pub fn parse(yaml: &str, server_name: &str) -> Result<Self, RegistrationError> {
        let file: File =
            serde_yaml_ng::from_str(yaml).map_err(|error| match error.to_string() {
                // An error about the whole document would quote it.
                text if text.starts_with("invalid type") || yaml.trim().is_empty() => {
                    RegistrationError("it is not a YAML mapping of `name: value` lines".into())
                }
                text => RegistrationError(text),
            })?;
        let token = |name, text| {
            Token::new(text).map_err(|problem| RegistrationError(format!("{name} {problem}")))
        };
        if file.as_token == file.hs_token {
            return Err(RegistrationError("as_token and hs_token must differ".into()));
        }
        let users = file.namespaces.users.into_iter().flatten().map(|namespace| {
            // Synapse anchors a namespace at its start only.
            let regex = Regex::new(&format!("^(?:{})", namespace.regex)).map_err(|error| {
                RegistrationError(format!("the regex {:?} is invalid: {error}", namespace.regex))
            })?;
            Ok((regex, namespace.exclusive))
        });
        Ok(Self {
            id: file.id,
            as_token: token("as_token", &file.as_token)?,
            hs_token: token("hs_token", &file.hs_token)?,
            sender: format!("@{}:{server_name}", file.sender_localpart),
            options: serde_yaml_ng::from_str(yaml).unwrap_or_default(),
            server_name: server_name.into(),
            users: users.collect::<Result<_, _>>()?,
        })
    }

    /// No users, and tokens that nobody knows: for a tool that opens the store itself.
    pub fn of_nobody() -> Self {
        Self {
            id: None,
            as_token: Token::random(),
            hs_token: Token::random(),
            sender: String::new(),
            options: RegistrationOptions::default(),
            server_name: String::new(),
            users: Vec::new(),
        }
    }

    /// The first namespace that matches decides.
    pub fn ownership(&self, user_id: &str) -> Ownership {
        match self.users.iter().find(|(regex, _)| regex.is_match(user_id).unwrap_or(false)) {
            Some((_, true)) => Ownership::Exclusive,
            Some((_, false)) => Ownership::Shared,
            None if user_id == self.sender => Ownership::Shared,
            None => Ownership::Outside,
        }
    }

    /// Whether the homeserver delegates anyone's claims.
    pub fn has_exclusive_users(&self) -> bool {
        self.users.iter().any(|(_, exclusive)| *exclusive)
    }

    /// A user ID in the exclusive namespace, if one can be guessed from the start of a regex.
    pub fn some_exclusive_user(&self) -> Option<String> {
        let guesses = self.users.iter().flat_map(|(regex, _)| {
            let pattern = regex.as_str().split_once('@').map_or("", |(_, rest)| rest);
            let prefix = pattern
                .split(|c: char| !c.is_alphanumeric() && !"_-=".contains(c))
                .next()
                .unwrap_or_default();
            ["probe", "0", ""].map(|rest| format!("@{prefix}{rest}:{}", self.server_name))
        });
        guesses
            .chain([self.sender.clone()])
            .find(|user_id| self.ownership(user_id) == Ownership::Exclusive)
    }

    /// False if every namespace names a server, and none names this one: a likely mistake.
    pub fn mentions_server_name(&self) -> bool {
        let mut patterns = self.users.iter().map(|(regex, _)| regex.as_str().replace('\\', ""));
        patterns
            .any(|pattern| pattern.matches(':').count() < 2 || pattern.contains(&self.server_name))
    }

    /// The homeserver's name.
    pub fn server_name(&self) -> &str {
        &self.server_name
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_namespace_that_matches_at_the_start_decides() {
        let yaml = "as_token: a\nhs_token: h\nsender_localpart: bot\nnamespaces:\n  users:\n  \
                    - {regex: '@b_shared', exclusive: false}\n  \
                    - {regex: '@b_(?!not)', exclusive: true}\n";
        let registration = Registration::parse(yaml, "hs").unwrap();
        let owners = ["@b_1:hs", "@b_shared1:hs", "@bot:hs", "@b_not:hs", "@x@b_1:hs"]
            .map(|user| registration.ownership(user));
        use Ownership::*;
        assert_eq!(owners, [Exclusive, Shared, Shared, Outside, Outside]);
    }

    #[test]
    fn an_error_never_quotes_a_token() {
        for yaml in ["as_token:hunter2", "as_token:\u{a0}hunter2\nurl: x"] {
            let error = Registration::parse(yaml, "hs").unwrap_err();
            assert!(!error.to_string().contains("hunter2"), "{error}");
        }
    }
}
