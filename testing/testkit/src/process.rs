//! A child process that never outlives its test.

use std::{
    fs,
    process::{Child, Command, ExitStatus, Stdio},
    thread,
};

pub use nix::sys::signal::Signal;
use nix::{sys::signal::kill, unistd::Pid};
use tempfile::NamedTempFile;

use crate::eventually;

const LOG_LINES_SHOWN: usize = 40;

/// Killed when dropped. If the test is failing, the end of its log is shown.
pub struct Process {
    child: Child,
    // Files, because a pipe that nobody reads would block the child.
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

/// How a process ended.
#[derive(Debug)]
pub struct Exit {
    /// Its status.
    pub status: ExitStatus,
    /// All that it printed.
    pub stdout: String,
    /// All that it logged.
    pub stderr: String,
}

impl Process {
    /// Starts `command`, capturing its output.
    pub fn spawn(command: &mut Command) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().unwrap());
        command.stdin(Stdio::null());
        command.stdout(stdout.reopen().unwrap()).stderr(stderr.reopen().unwrap());
        let child = command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}"));
        Self { child, stdout, stderr }
    }

    /// Runs `command` to its end.
    pub async fn run(command: &mut Command) -> Exit {
        Self::spawn(command).wait().await
    }

    /// What it has printed so far.
    pub fn stdout(&self) -> String {
        read(&self.stdout)
    }

    /// What it has logged so far.
    pub fn stderr(&self) -> String {
        read(&self.stderr)
    }

    /// Its process ID.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Whether it has yet to exit.
    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Sends a signal, and doesn't wait.
    pub fn signal(&mut self, signal: Signal) {
        // Once reaped, its ID may be another process's.
        assert!(self.is_running(), "the process exited before {signal}");
        kill(Pid::from_raw(self.child.id().cast_signed()), signal).unwrap();
    }

    /// Waits for it to exit.
    pub async fn wait(&mut self) -> Exit {
        let status = eventually("a process to exit", async || self.child.try_wait().unwrap()).await;
        Exit { status, stdout: self.stdout(), stderr: self.stderr() }
    }

    /// Sends a signal, and waits for it to exit.
    pub async fn stop(&mut self, signal: Signal) -> Exit {
        self.signal(signal);
        self.wait().await
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            let log = self.stderr();
            let lines: Vec<_> = log.lines().collect();
            let end = lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..].join("\n");
            eprintln!("--- the log of process {} ends:\n{end}", self.child.id());
        }
    }
}

impl Exit {
    /// Asserts status 0.
    #[track_caller]
    pub fn assert_success(&self) {
        assert!(self.status.success(), "{}:\n{}", self.status, self.stderr);
    }

    /// Asserts status 0, and that it printed `text`.
    #[track_caller]
    pub fn assert_prints(&self, text: &str) {
        self.assert_success();
        assert!(self.stdout.contains(text), "wanted {text:?}, got:\n{}", self.stdout);
    }

    /// Asserts an orderly failure, with a message that holds `text`.
    #[track_caller]
    pub fn assert_failure_naming(&self, text: &str) {
        let Self { status, stderr, .. } = self;
        let failed = status.code().is_some_and(|code| code != 0) && !stderr.contains("panicked");
        assert!(failed && stderr.contains(text), "wanted {text:?}, got {status}:\n{stderr}");
    }
}

fn read(file: &NamedTempFile) -> String {
    String::from_utf8_lossy(&fs::read(file).unwrap_or_default()).into_owned()
}
