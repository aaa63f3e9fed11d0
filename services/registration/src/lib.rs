//! The appservice registration: tokens, and which users are the bridge's.

mod fields;
mod namespace;
mod python_regex;
mod token;

use std::net::IpAddr;

use ipnet::IpNet;

pub use self::token::{Token, bearer};
use self::{fields::Fields, namespace::Namespace};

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
    Outside,
}

#[derive(Debug)]
pub struct Registration {
    /// Its name on the homeserver.
    pub id: Option<String>,
    pub as_token: Token,
    pub hs_token: Token,
    pub sender: String,
    /// What only the homeserver acts on.
    pub options: RegistrationOptions,
    /// What keywell can use, but Synapse refuses or reads otherwise. None holds a token.
    pub doubts: Vec<String>,
    server_name: String,
    users: Vec<Namespace>,
    /// Where the `as_token` may be used from. Empty means anywhere.
    ip_ranges: Vec<IpNet>,
}

/// The fields that `keywell doctor` looks at.
#[derive(Debug, Default)]
pub struct RegistrationOptions {
    pub url: Option<String>,
    ephemeral: bool,
    msc3202: bool,
}

impl RegistrationOptions {
    /// Whether transactions carry to-device messages and device lists.
    pub fn gets_encryption_data(&self) -> bool {
        self.msc3202 && self.ephemeral
    }
}

impl Registration {
    /// Reads the file as Synapse does: YAML 1.1, with Python's regexes.
    pub fn parse(yaml: &str, server_name: &str) -> Result<Self, RegistrationError> {
        Self::read(yaml, server_name).map_err(RegistrationError)
    }

    fn read(yaml: &str, server_name: &str) -> Result<Self, String> {
        let mut fields = Fields::parse(yaml)?;
        let (as_token, hs_token) = (fields.text("as_token")?, fields.text("hs_token")?);
        if as_token == hs_token {
            return Err("as_token and hs_token must differ".into());
        }
        let token = |name, text| Token::new(text).map_err(|problem| format!("{name} {problem}"));
        Ok(Self {
            id: fields.optional_text("id", false)?,
            as_token: token("as_token", &as_token)?,
            hs_token: token("hs_token", &hs_token)?,
            sender: format!("@{}:{server_name}", fields.text("sender_localpart")?),
            options: RegistrationOptions {
                url: fields.optional_text("url", true)?,
                ephemeral: fields.is_truthy("receive_ephemeral")?
                    || fields.is_truthy("de.sorunome.msc2409.push_ephemeral")?,
                msc3202: fields.switch("org.matrix.msc3202")?,
            },
            server_name: server_name.into(),
            users: fields.users(server_name)?,
            ip_ranges: fields.ip_ranges("ip_range_whitelist")?,
            doubts: fields.doubts,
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
            doubts: Vec::new(),
            server_name: String::new(),
            users: Vec::new(),
            ip_ranges: Vec::new(),
        }
    }

    /// The first namespace that matches decides. For the bridge's own user any exclusive one does.
    pub fn ownership(&self, user_id: &str) -> Ownership {
        let mut matching = self.users.iter().filter(|namespace| namespace.matches(user_id));
        if user_id == self.sender {
            let is_exclusive = matching.any(|namespace| namespace.is_exclusive);
            return if is_exclusive { Ownership::Exclusive } else { Ownership::Shared };
        }
        match matching.next().map(|namespace| namespace.is_exclusive) {
            Some(true) => Ownership::Exclusive,
            Some(false) => Ownership::Shared,
            None => Ownership::Outside,
        }
    }

    /// Whether the homeserver delegates anyone's claims.
    pub fn has_exclusive_users(&self) -> bool {
        self.users.iter().any(|namespace| namespace.is_exclusive)
    }

    /// A user ID in the exclusive namespace, if one can be guessed from a regex.
    pub fn some_exclusive_user(&self) -> Option<String> {
        let starts = self.users.iter().flat_map(|namespace| &namespace.examples);
        let guesses = starts.flat_map(|start| {
            ["probe", "0", ""].map(|rest| format!("{start}{rest}:{}", self.server_name))
        });
        guesses
            .chain([self.sender.clone()])
            .find(|user_id| self.ownership(user_id) == Ownership::Exclusive)
    }

    /// False if every namespace names a server, and none names this one: a likely mistake.
    pub fn mentions_server_name(&self) -> bool {
        self.users.iter().any(|namespace| namespace.may_be_on_server)
    }

    pub fn has_ip_ranges(&self) -> bool {
        !self.ip_ranges.is_empty()
    }

    /// Whether `ip_range_whitelist` lets the `as_token` be used from an address.
    pub fn admits(&self, address: IpAddr) -> bool {
        let has =
            |range: &IpNet| range.contains(&address) || range.contains(&address.to_canonical());
        !self.has_ip_ranges() || self.ip_ranges.iter().any(has)
    }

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
