//! Runs one of the programs in `testing/testkit/sdks`, and reads what it prints.

use std::process::Command;

use keywell_testkit::{
    AS_TOKEN, HS_TOKEN, Process, Signal, eventually, free_port, required_variable,
};
use tempfile::TempDir;

use super::{BOT, BOT_DEVICE, FULL};

const PYTHON_BRIDGE: &str =
    concat!(env!("CARGO_MANIFEST_DIR"), "/../../testing/testkit/sdks/mautrix-python/bridge.py");

#[derive(Clone, Copy)]
pub enum Sdk {
    Go,
    Python,
}

impl Sdk {
    /// mautrix-go subtracts the -1 that stands for an unknown count, on any homeserver.
    pub fn first_upload(self) -> u32 {
        match self {
            Self::Go => FULL + 1,
            Self::Python => FULL,
        }
    }
}

/// Where a bridge gets its counts and to-device messages.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// With a login token.
    Sync,
    /// With the `as_token`.
    Transactions,
}

pub struct SdkBridge {
    sdk: Sdk,
    mode: Mode,
    port: u16,
    process: Option<Process>,
    dir: TempDir,
}

impl SdkBridge {
    /// Has an address, but doesn't run yet.
    pub fn new(sdk: Sdk, mode: Mode) -> Self {
        Self { sdk, mode, port: free_port(), process: None, dir: TempDir::new().unwrap() }
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    /// Returns once its keys are published.
    pub async fn start(&mut self, homeserver_url: &str) {
        self.start_with(homeserver_url, &[]).await;
    }

    pub async fn start_with(&mut self, homeserver_url: &str, flags: &[&str]) {
        let mut command = Command::new(required_variable(match self.sdk {
            Sdk::Go => "KEYWELL_TEST_MAUTRIX_GO",
            Sdk::Python => "KEYWELL_TEST_MAUTRIX_PYTHON",
        }));
        command.args(matches!(self.sdk, Sdk::Python).then_some(PYTHON_BRIDGE));
        command.args(["--homeserver", homeserver_url, "--port", &self.port.to_string()]);
        command.args(["--as-token", AS_TOKEN, "--hs-token", HS_TOKEN]);
        command.args(["--user", BOT, "--device", BOT_DEVICE]).args(flags);
        command.args((self.mode == Mode::Sync).then_some("--sync"));
        self.process = Some(Process::spawn(command.current_dir(self.dir.path())));
        self.await_line("ready").await;
    }

    /// For ghosts, which then talk to another homeserver or keywell.
    pub fn move_to(&self, url: &str) {
        let (draft, file) =
            (self.dir.path().join("draft"), self.dir.path().join("homeserver-address"));
        std::fs::write(&draft, url.trim_start_matches("http://")).unwrap();
        std::fs::rename(draft, file).unwrap();
    }

    /// The Go bridge keeps its Olm account for the next start.
    pub async fn stop(&mut self) {
        self.process.take().unwrap().stop(Signal::SIGTERM).await.assert_success();
    }

    pub async fn await_line(&mut self, line: &str) {
        let printed = async || self.lines().iter().any(|it| it == line).then_some(());
        eventually(&format!("the bridge to print {line:?}"), printed).await;
    }

    /// Every count that it has been told since it started, and has acted on.
    pub fn counts(&mut self) -> Vec<u32> {
        self.lines().iter().filter_map(|line| line.strip_prefix("count ")?.parse().ok()).collect()
    }

    fn lines(&mut self) -> Vec<String> {
        let process = self.process.as_mut().expect("a started bridge");
        assert!(process.is_running(), "the bridge exited");
        // An unfinished line may hold half a number.
        let stdout = process.stdout();
        let lines = stdout.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
        lines.map(String::from).collect()
    }
}
