//! A cluster that demands a password and TLS. `scripts/test` starts it, and throws it away.

use std::{path::Path, process::Command};

use keywell_testkit::{
    Backend, Deployment, FREE_PORTS, Process, REGISTRATION_FILE, Server, required_variable,
};

use crate::{BINARY, stocked};

const PASSWORD: &str = "cassandra";
const WRONG_PASSWORD: &str = "a-password-that-no-log-may-show";

/// How to reach the cluster.
#[derive(Clone, Copy)]
struct Access {
    password: &'static str,
    ca_file: &'static str,
    datacenter: &'static str,
}

const RIGHT: Access = Access { password: PASSWORD, ca_file: "ca.pem", datacenter: "datacenter1" };

impl Access {
    fn command(self, deployment: &Deployment, subcommand: &str) -> Command {
        // With the line ending that editors and `echo` add.
        deployment.write("password", format!("{}\n", self.password));
        let certificates = required_variable("KEYWELL_TEST_SECURED_DIR");
        let mut command = deployment.command(subcommand);
        command.args(["--scylla-nodes", &required_variable("KEYWELL_TEST_SECURED_NODES")]);
        command.args(["--scylla-username", "cassandra", "--scylla-password-file", "password"]);
        command.arg("--scylla-ca-file").arg(Path::new(&certificates).join(self.ca_file));
        command.args(["--scylla-datacenter", self.datacenter]);
        if subcommand == "serve" {
            command.args(FREE_PORTS).args(["--registration", REGISTRATION_FILE]);
        }
        command
    }

    async fn assert_refused_naming(self, cause: &str) {
        let deployment = Deployment::without_schema(BINARY, Backend::Embedded);
        for subcommand in ["migrate", "serve"] {
            let exit = Process::run(&mut self.command(&deployment, subcommand)).await;
            exit.assert_failure_naming(cause);
            assert!(!format!("{exit:?}").contains(WRONG_PASSWORD), "{exit:?}");
        }
    }
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn keys_are_stored_over_tls_with_a_password() {
    let deployment = Deployment::without_schema(BINARY, Backend::Embedded);
    Process::run(&mut RIGHT.command(&deployment, "migrate")).await.assert_success();
    let start = async || Server::start(&deployment, RIGHT.command(&deployment, "serve")).await;
    let (one, other) = (start().await, start().await);

    let (device, keys) = stocked(&one, "alice", 1).await;
    assert_eq!(other.http.claim_keys(&device, 1).await, keys);
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn a_wrong_password_is_reported_but_not_shown() {
    Access { password: WRONG_PASSWORD, ..RIGHT }.assert_refused_naming("password").await;
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn a_certificate_from_another_authority_is_refused() {
    let access = Access { ca_file: "other-ca.pem", password: WRONG_PASSWORD, ..RIGHT };
    access.assert_refused_naming("certificate").await;
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn an_unknown_datacenter_is_refused_and_the_real_one_named() {
    Access { datacenter: "elsewhere", ..RIGHT }.assert_refused_naming("datacenter1").await;
}
