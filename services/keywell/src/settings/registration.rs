//! Finds the registration, or writes one on the first start.

use std::{
    fs::{self, OpenOptions},
    io::Write,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use anyhow::Context;
use clap::Args;
use keywell_files::text_file;
use keywell_registration::Registration;
use rand::distr::{Alphanumeric, SampleString};

#[derive(Args, Clone)]
#[command(next_help_heading = "Matrix")]
pub struct RegistrationArgs {
    /// The appservice registration [default: generated in --data-dir, with random tokens]
    #[arg(long, value_name = "FILE")]
    pub registration: Option<PathBuf>,
    /// Where the homeserver reaches keywell, for a generated registration [default: at --http-listen]
    #[arg(long, value_name = "URL")]
    registration_url: Option<keywell_gateway::BaseUrl>,

    /// The homeserver's name: the part of a user ID after the colon
    #[arg(long, default_value = "localhost", value_name = "NAME", value_parser = server_name)]
    pub server_name: String,
}

impl RegistrationArgs {
    pub fn path(&self, data_dir: &Path) -> PathBuf {
        self.registration.clone().unwrap_or_else(|| data_dir.join("registration.yaml"))
    }

    pub fn load(&self, data_dir: &Path) -> anyhow::Result<Registration> {
        let path = self.path(data_dir);
        Registration::parse(&text_file::read(&path)?, &self.server_name)
            .with_context(|| format!("the registration {} is invalid", path.display()))
    }

    /// Writes the default registration, unless one was named or exists.
    pub fn generate_if_missing(&self, data_dir: &Path, url: &str) -> anyhow::Result<()> {
        let path = self.path(data_dir);
        if self.registration.is_some() || path.exists() {
            return Ok(());
        }
        let url = self.registration_url.as_ref().map_or_else(|| callable(url), ToString::to_string);
        let write = || {
            fs::create_dir_all(data_dir)?;
            // Linked into place, so that neither a crash nor a second process leaves half a file.
            let draft = data_dir.join(format!("registration.{}.tmp", random_token()));
            let mut file =
                OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft)?;
            file.write_all(self.template(&url).as_bytes())?;
            file.sync_all()?;
            let linked = fs::hard_link(&draft, &path);
            fs::remove_file(draft)?;
            if path.exists() { Ok(()) } else { linked }
        };
        write().with_context(|| format!("can't write {} (--data-dir)", path.display()))?;
        tracing::info!(path = %path.display(), url, "wrote a registration with random tokens");
        Ok(())
    }

    fn template(&self, url: &str) -> String {
        let server = self.server_name.replace('.', r"\.").replace('[', r"\[").replace(']', r"\]");
        let (as_token, hs_token) = (random_token(), random_token());
        format!(
            "\
id: keywell
url: {url}
as_token: {as_token}
hs_token: {hs_token}
sender_localpart: _bridge_bot
rate_limited: false
receive_ephemeral: true
org.matrix.msc3202: true
namespaces:
  users:
    - regex: '@_bridge_.*:{server}'
      exclusive: true
"
        )
    }
}

fn callable(url: &str) -> String {
    let listener =
        url.split_once("://").and_then(|(scheme, rest)| Some((scheme, rest.parse().ok()?)));
    listener
        .map_or(url.into(), |(scheme, address)| format!("{scheme}://{}", super::reachable(address)))
}

fn random_token() -> String {
    Alphanumeric.sample_string(&mut rand::rng(), 48)
}

fn server_name(text: &str) -> Result<String, &'static str> {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b".-:[]".contains(&byte);
    if text.is_empty() || !text.bytes().all(allowed) {
        return Err("expected a host name, such as example.org");
    }
    Ok(text.into())
}
