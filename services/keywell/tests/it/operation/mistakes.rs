//! An operator's mistake does what was meant, or gets a message that says what to write.

use std::{fs, process::Stdio};

use keywell_testkit::{
    Backend, Deployment, FREE_PORTS, Process, REGISTRATION_FILE, Server, Signal, free_port,
};

use crate::{BINARY, stocked};

async fn deployment() -> Deployment {
    Deployment::new(BINARY, Backend::Embedded).await
}

#[tokio::test]
async fn config_check_refuses_what_serve_cannot_use_and_says_what_to_write() {
    let deployment = deployment().await;
    let check = async |flags: &str| {
        Process::run(deployment.command("config").arg("check").args(flags.split(' '))).await
    };
    let mistakes = [
        ("--scylla-nodes=http://host:9042/", "write host:9042"),
        ("--scylla-nodes=a:9042,b:90420", "1 to 65535"),
        ("--scylla-nodes=a:9042;b:9042", "commas"),
        ("--scylla-nodes=me:hunter2@host", "--scylla-username"),
        ("--scylla-nodes=,", "names no node"),
        ("--scylla-nodes=a --scylla-datacenter=", "--scylla-datacenter"),
        ("--grpc-listen=0.0.0.0:8470", "a port of its own"),
        ("--data-dir=master-key/data", "not a folder"),
        ("--data-dir=~bob/data", "write the whole path"),
    ];
    for (flags, advice) in mistakes {
        let exit = check(flags).await;
        exit.assert_failure_naming(advice);
        assert!(!exit.stderr.contains("hunter2"));
    }
    check("--scylla-nodes=db_1,db.example:9042,10.0.0.1,::1,[::1]:9042,").await.assert_success();
    check("--grpc-listen=127.0.0.2:8470").await.assert_success();
}

#[tokio::test]
async fn ready_asks_the_admin_listener_of_the_configuration() {
    let deployment = deployment().await;
    deployment.write("keywell.toml", format!("admin-listen = '127.0.0.1:{}'", free_port()));
    let mut serve = deployment.command("serve");
    serve.arg("--config=keywell.toml").args(&FREE_PORTS[..2]);
    let mut server = Server::start(&deployment, serve).await;
    let mut ready = deployment.command("ready");
    Process::run(ready.arg("--config=keywell.toml")).await.assert_success();
    server.process.stop(Signal::SIGKILL).await;
    Process::run(&mut ready).await.assert_failure_naming("--admin-listen");
}

#[tokio::test]
async fn serve_names_the_variable_that_was_meant_and_lets_service_links_be() {
    let deployment = deployment().await;
    let mut serve = deployment.serve_command(&[]);
    serve.envs([
        ("KEYWELL_GRPC_TOKN", "hunter2"),
        ("KEYWELL_log_level", "debug"),
        ("KEYWELL_PORT", "tcp://10.0.0.1:8470"),
        ("KEYWELL_PORT_8470_TCP_ADDR", "10.0.0.1"),
        ("KEYWELL_SERVICE_PORT_HTTP", "8470"),
        ("KEYWELL_DB_SERVICE_HOST", "10.0.0.2"),
        ("KEYWELL_DB_PORT", "tcp://10.0.0.2:9042"),
    ]);
    let log = Server::start(&deployment, serve).await.process.stderr();
    assert!(log.contains("KEYWELL_GRPC_TOKN is not a setting: did you mean KEYWELL_GRPC_TOKEN?"));
    assert!(log.contains("did you mean KEYWELL_LOG_LEVEL?"), "{log}");
    assert!(log.matches("not a setting").count() == 2 && !log.contains("hunter2"), "{log}");
}

#[tokio::test]
async fn doctor_ends_with_what_it_left_unchecked_and_still_succeeds() {
    let exit =
        Deployment::for_homeserver(BINARY, Backend::Embedded).await.operate(&["doctor"]).await;
    exit.assert_success();
    let (_, list) = exit.stdout.split_once("Left unchecked:\n").unwrap();
    assert!(list.lines().all(|line| line.starts_with("  - ")), "{list}");
    assert!(list.contains("--bridge-url") && list.contains("--homeserver-url"), "{list}");
}

#[tokio::test]
async fn a_generated_registration_has_an_address_that_can_be_called() {
    let (deployment, port) = (deployment().await, free_port());
    let mut serve = deployment.command("serve");
    serve.arg(format!("--http-listen=0.0.0.0:{port}")).args(&FREE_PORTS[1..]);
    let _server = Server::start(&deployment, serve).await;
    let text = fs::read_to_string(deployment.dir().join("keywell-data/registration.yaml")).unwrap();
    assert!(text.contains(&format!("url: http://127.0.0.1:{port}\n")));
}

#[tokio::test]
async fn a_tilde_is_the_home_folder_unless_the_path_exists_as_it_is_written() {
    for exists in [false, true] {
        let (deployment, home) = (deployment().await, tempfile::tempdir().unwrap());
        let literal = deployment.dir().join("~/data");
        if exists {
            fs::create_dir_all(&literal).unwrap();
        }
        fs::write(home.path().join("keywell.toml"), "data-dir = '~/data'").unwrap();
        let mut serve = deployment.serve_command(&["--config=~/keywell.toml"]);
        serve.env("HOME", home.path());
        let _server = Server::start(&deployment, serve).await;
        let stores = [literal, home.path().join("data")].map(|it| it.join("store").exists());
        assert_eq!(stores, [exists, !exists]);
    }
}

#[tokio::test]
async fn a_dash_pipes_a_backup_into_a_restore() {
    let (old, new) = (deployment().await, deployment().await);
    let server = old.serve(&[]).await;
    stocked(&server, "alice", 3).await;
    let mut backup = old.command("backup");
    backup.args(["-", "--registration", REGISTRATION_FILE]).stdout(Stdio::piped());
    let mut backup = backup.spawn().unwrap();
    let restored = new.command("restore").arg("-").stdin(backup.stdout.take().unwrap()).output();
    assert!(backup.wait().unwrap().success() && !old.dir().join("-").exists());
    let restored = restored.unwrap();
    assert!(restored.stdout.starts_with(b"Restored 1 devices"), "{restored:?}");

    let empty = deployment().await;
    Process::run(empty.command("restore").arg("-")).await.assert_failure_naming("not a file from");
    assert_eq!(fs::read_dir(empty.dir().join("keywell-data")).unwrap().count(), 0);
}
