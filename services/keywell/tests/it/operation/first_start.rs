//! `keywell serve` with nothing set up.

use std::{fs, os::unix::fs::PermissionsExt, process::Command};

use keywell_testkit::{
    Backend, Deployment, Device, FREE_PORTS, Process, Server, Signal, eventually,
};
use serde_json::Value;

use crate::BINARY;

const REGISTRATION: &str = "keywell-data/registration.yaml";

async fn first_start() -> (Deployment, Server) {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    let mut command = deployment.command("serve");
    command.args(FREE_PORTS);
    let server = Server::start(&deployment, command).await;
    (deployment, server)
}

/// The generated `as_token` and `hs_token`.
fn tokens(deployment: &Deployment) -> [String; 2] {
    let registration = fs::read_to_string(deployment.dir().join(REGISTRATION)).unwrap();
    ["as_token:", "hs_token:"].map(|field| {
        let value = registration.lines().find_map(|line| line.strip_prefix(field)).unwrap();
        value.trim().trim_matches(['"', '\'']).into()
    })
}

#[tokio::test]
async fn the_generated_registration_is_private_and_its_tokens_are_random() {
    let ((one, server), (other, _)) = (first_start().await, first_start().await);
    let mode = fs::metadata(one.dir().join(REGISTRATION)).unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o600);

    let all = [tokens(&one), tokens(&other)].concat();
    for (index, token) in all.iter().enumerate() {
        assert!(token.len() >= 32 && !all[..index].contains(token), "{all:?}");
        assert!(!server.process.stderr().contains(token), "a token is in the log");
    }
}

#[tokio::test]
async fn the_generated_tokens_and_the_keys_survive_a_restart() {
    let (deployment, server) = first_start().await;
    let [as_token, _] = tokens(&deployment);
    let mut device = Device::ghost("alice");
    let upload = device.upload().keys(&device.one_time_keys(1));
    server.grpc.with_token(Some(&as_token)).upload(&upload).await.unwrap();

    let server = server.restart(Signal::SIGKILL).await;
    let claimed = server.grpc.with_token(Some(&as_token)).claim_keys(&device, 1).await;
    assert_eq!(claimed, upload.one_time_keys);
}

#[tokio::test]
#[ignore = "needs curl: run scripts/test"]
async fn the_printed_command_works() {
    let (deployment, server) = first_start().await;
    let printed = eventually("a command to try", async || {
        let stdout = server.process.stdout();
        Some(stdout[stdout.find("curl ")?..].split("\n\n").next()?.to_owned())
    })
    .await;

    let mut shell = Command::new("sh");
    shell.args(["-c", &printed]).current_dir(deployment.dir()).env("no_proxy", "127.0.0.1");
    let exit = Process::run(&mut shell).await;

    exit.assert_success();
    let answer: Value = serde_json::from_str(&exit.stdout).unwrap();
    assert!(answer.is_object() && answer.get("errcode").is_none(), "{printed} gave {answer}");
}

#[tokio::test]
async fn in_a_pod_every_line_is_json_and_a_registration_must_name_the_service() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    for (folder, url) in [("named", Some("http://keywell.chat.svc:8470")), ("unnamed", None)] {
        let command = |name| {
            let mut command = deployment.command(name);
            command.args(["--data-dir", folder]).env("KUBERNETES_SERVICE_HOST", "10.96.0.1");
            command.args(["http", "grpc", "admin"].map(|it| format!("--{it}-listen=127.0.0.1:0")));
            command.envs(url.map(|url| ("KEYWELL_REGISTRATION_URL", url)));
            command
        };
        let mut server = Process::spawn(command("serve").arg("--log-format=json"));
        eventually("it to serve", async || server.stderr().contains(r#""serving""#).then_some(()))
            .await;
        let doctor = Process::run(&mut command("doctor")).await;
        assert!(
            doctor.stdout.contains(url.unwrap_or("which no other pod can reach")),
            "{doctor:?}"
        );
        assert_eq!(doctor.status.success(), url.is_some(), "{doctor:?}");
        let exit = server.stop(Signal::SIGTERM).await;
        for line in exit.stdout.lines().chain(exit.stderr.lines()) {
            serde_json::from_str::<serde_json::Value>(line).expect(line);
        }
    }
}
