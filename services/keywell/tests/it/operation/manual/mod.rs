//! The commands of README.md and docs/adopting.md, taken from the Markdown and run.

mod adopting;
mod page;
mod readme;

use std::{env, path::Path, process::Command, time::Duration};

use keywell_testkit::{Deployment, Process, Server, eventually};

use self::page::Step;
use crate::BINARY;

/// A reader's shell: in the deployment's folder, with `keywell` installed and no other settings.
struct Terminal {
    deployment: Deployment,
    /// Variables that move the listeners off their default ports, so that tests run side by side.
    listeners: Vec<(&'static str, String)>,
}

impl Terminal {
    fn shell(&self, script: &str) -> Command {
        let (own, usual) = (Path::new(BINARY).parent().unwrap(), env::var("PATH").unwrap());
        let mut shell = Command::new("/bin/sh");
        shell.args(["-ec", script]).current_dir(self.deployment.dir()).env_clear();
        shell.env("PATH", format!("{}:{usual}", own.display())).envs(self.listeners.clone());
        shell
    }

    /// Starts a command that serves, and checks what it prints.
    async fn serve(&self, step: &Step) -> Server {
        // Without `exec`, stopping the shell would leave the server running.
        let shell = self.shell(&format!("exec {}", step.command));
        let server = Server::start(&self.deployment, shell).await;
        step.assert_shows(&server.process.stdout());
        server
    }

    /// Runs a command that must succeed, and returns what it printed.
    async fn output(&self, command: &str) -> String {
        let exit = Process::run(&mut self.shell(command)).await;
        assert!(exit.status.success(), "{command}: {exit:?}");
        exit.stdout
    }

    /// Runs a command once, and checks what it prints.
    async fn run(&self, step: &Step) {
        step.assert_shows(&self.output(&step.command).await);
    }

    /// The same for a command that only reports, and whose figures may take a moment to settle.
    async fn watch(&self, step: &Step) {
        let deadline = tokio::time::Instant::now() + Duration::from_secs(30);
        let printed = eventually("a report to settle", async || {
            let printed = self.output(&step.command).await;
            (step.shows(&printed) || tokio::time::Instant::now() > deadline).then_some(printed)
        });
        let printed = printed.await;
        // With --nocapture, this is the text to put into the page.
        println!("{printed}");
        step.assert_shows(&printed);
    }
}

fn read(path: &str) -> String {
    std::fs::read_to_string(format!("{}/../../{path}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}
