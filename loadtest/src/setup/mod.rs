//! What a run was made with, so that its figures can be judged later.

mod machine;
mod server;
mod settings;

use std::time::SystemTime;

use serde::{Deserialize, Serialize};

pub use self::{
    machine::Machine,
    server::{Server, Store},
    settings::Settings,
};
use crate::{Plan, target::Target};

const UNKNOWN: &str = "unknown";

/// The circumstances of a run. Reports are passed around, so it holds no host name, URL or token.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Setup {
    /// When the run started, in RFC 3339 and UTC.
    pub date: String,
    /// The version of `keywell-loadtest`.
    pub generator_version: String,
    /// What the target said of itself.
    pub server: Server,
    /// Where the generator ran.
    pub machine: Machine,
    /// The options that the [`Plan`] leaves out.
    pub settings: Settings,
}

impl Setup {
    pub(crate) async fn observe(plan: &Plan, target: &Target<'_>) -> Self {
        Self {
            date: humantime::format_rfc3339_seconds(SystemTime::now()).to_string(),
            generator_version: env!("CARGO_PKG_VERSION").into(),
            server: Server::ask(target).await,
            machine: Machine::this_one(),
            settings: Settings::new(plan, target),
        }
    }

    pub(crate) fn lines(&self) -> [String; 3] {
        let Self { date, generator_version, server, machine, settings } = self;
        [
            format!("{date}, generator {generator_version}, {server}"),
            format!("machine: {machine}"),
            format!("settings: {settings}"),
        ]
    }
}
