//! Flags, variables and the configuration file.

use keywell_testkit::{Backend, Deployment, Process, Server};

use crate::{BINARY, stocked};

#[tokio::test]
async fn a_flag_beats_a_variable_and_a_variable_beats_the_file() {
    let layers =
        [(None, None, 2), (Some("3"), None, 3), (Some("3"), Some("4"), 4), (None, Some("4"), 4)];
    for (variable, flag, expected) in layers {
        let deployment = Deployment::new(BINARY, Backend::Embedded).await;
        deployment.write("keywell.toml", "max-claim-keys = 2\n");
        let mut command = deployment.serve_command(&["--config", "keywell.toml"]);
        command.envs(variable.map(|value| ("KEYWELL_MAX_CLAIM_KEYS", value)));
        command.args(flag.map(|value| format!("--max-claim-keys={value}")));
        let server = Server::start(&deployment, command).await;

        let (device, _) = stocked(&server, "alice", 5).await;
        assert_eq!(server.http.claim_keys(&device, 5).await.len(), expected);
    }
}

#[tokio::test]
async fn a_bad_configuration_stops_the_start_and_is_named() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    deployment.write("misspelt.toml", "max-clam-keys = 2\n");
    deployment.write("broken.toml", "max-claim-keys = \n");
    let mistakes = [
        (["--config", "misspelt.toml"], "max-clam-keys"),
        (["--config", "broken.toml"], "broken.toml"),
        (["--config", "missing.toml"], "missing.toml"),
        (["--max-keys-per-device", "5001"], "--max-keys-per-device"),
        (["--verify-signatures", "maybe"], "--verify-signatures"),
    ];
    for (flags, named) in mistakes {
        Process::run(&mut deployment.serve_command(&flags)).await.assert_failure_naming(named);
    }
}

#[tokio::test]
async fn a_namespace_that_is_not_a_regex_stops_the_start() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    deployment.set_user_namespaces(&[("@_bridge_(.*", true)]);
    Process::run(&mut deployment.serve_command(&[])).await.assert_failure_naming("@_bridge_(.*");
}

#[tokio::test]
async fn a_second_process_is_kept_out_of_a_data_directory() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    let server = deployment.serve(&[]).await;
    let (device, keys) = stocked(&server, "alice", 1).await;

    Process::run(&mut deployment.serve_command(&[])).await.assert_failure_naming("keywell-data");
    assert_eq!(server.http.claim_keys(&device, 1).await, keys);
}

#[tokio::test]
async fn a_fatal_error_is_json_if_the_logs_are_and_is_never_silenced() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    let fail = async |level| {
        let flags = ["--log-format=json", "--master-key-file=missing", level];
        Process::run(&mut deployment.serve_command(&flags)).await
    };
    let logged: serde_json::Value =
        serde_json::from_str(&fail("--log-level=error").await.stderr).unwrap();
    assert!(logged["error"].as_str().unwrap().contains("--master-key-file"), "{logged}");
    fail("--log-level=off").await.assert_failure_naming("--master-key-file");
}
