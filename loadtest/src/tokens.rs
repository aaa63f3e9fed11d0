//! The registration's tokens.

use std::{fs, path::Path};

use anyhow::{Context, Result, anyhow};
use serde::Deserialize;

/// Has no `Debug`, so that no token can reach a log.
#[derive(Deserialize)]
pub struct Tokens {
    pub as_token: String,
    pub hs_token: String,
}

impl Tokens {
    pub fn read(registration: &Path) -> Result<Self> {
        let name = registration.display();
        let yaml = fs::read_to_string(registration)
            .with_context(|| format!("can't read --registration {name}"))?;
        // The parser's own message may quote the file.
        serde_yaml_ng::from_str(&yaml)
            .map_err(|_| anyhow!("{name} is not YAML with an as_token and an hs_token"))
    }
}
