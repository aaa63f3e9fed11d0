//! A cluster that demands a password and TLS. `scripts/test` starts it, and throws it away.

use std::{path::Path, process::Command, sync::Arc};

use keywell_files::tls;
use keywell_store::scylla::ScyllaConfig;
use keywell_testkit::{
    Backend, Deployment, FREE_PORTS, Process, REGISTRATION_FILE, Server, required_variable,
};

use crate::{BINARY, stocked};

const PASSWORD: &str = "cassandra";
const WRONG_PASSWORD: &str = "a-password-that-no-log-may-show";

/// How to reach the cluster.
#[derive(Clone, Copy)]
struct Access {
    role: &'static str,
    password: &'static str,
    ca_file: &'static str,
    datacenter: &'static str,
}

const RIGHT: Access =
    Access { role: "cassandra", password: PASSWORD, ca_file: "ca.pem", datacenter: "datacenter1" };

impl Access {
    fn command(self, deployment: &Deployment, subcommand: &str) -> Command {
        // With the line ending that editors and `echo` add.
        deployment.write("password", format!("{}\n", self.password));
        let certificates = required_variable("KEYWELL_TEST_SECURED_DIR");
        let mut command = deployment.command(subcommand);
        command.args(["--scylla-nodes", &required_variable("KEYWELL_TEST_SECURED_NODES")]);
        command.args(["--scylla-username", self.role, "--scylla-password-file", "password"]);
        command.arg("--scylla-ca-file").arg(Path::new(&certificates).join(self.ca_file));
        command.args(["--scylla-datacenter", self.datacenter]);
        command.args(["--scylla-keyspace", self.role]);
        if subcommand == "migrate" {
            command.arg("--replication-factor=1");
        } else {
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

async fn as_superuser(statements: &[&str]) {
    let ca = Path::new(&required_variable("KEYWELL_TEST_SECURED_DIR")).join(RIGHT.ca_file);
    let nodes = vec![required_variable("KEYWELL_TEST_SECURED_NODES")];
    let config = ScyllaConfig {
        credentials: Some((RIGHT.role.into(), PASSWORD.into())),
        tls: Some(Arc::new(tls::client_config(Some(&ca), None).unwrap())),
        ..ScyllaConfig::new(nodes, RIGHT.role.into())
    };
    let session = config.session().await.unwrap();
    for statement in statements {
        session.query_unpaged(*statement, ()).await.unwrap();
    }
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn a_role_that_cannot_see_the_nodes_is_told_what_to_grant() {
    let grants =
        ["gossip_info", "settings"].map(|it| format!("GRANT SELECT ON system_views.{it} TO"));
    let create = format!("CREATE ROLE limited WITH LOGIN = true AND PASSWORD = '{PASSWORD}'");
    as_superuser(&[&create, "GRANT CREATE ON ALL KEYSPACES TO limited"]).await;
    let access = Access { role: "limited", ..RIGHT };
    let deployment = Deployment::without_schema(BINARY, Backend::Embedded);
    Process::run(&mut access.command(&deployment, "migrate")).await.assert_success();
    for grant in grants {
        Process::run(&mut access.command(&deployment, "serve")).await.assert_failure_naming(&grant);
        let report = Process::run(&mut access.command(&deployment, "doctor")).await.stdout;
        assert!(report.contains("FAIL") && report.contains(&grant), "{report}");
        as_superuser(&[&format!("{grant} limited")]).await;
    }
    let server = Server::start(&deployment, access.command(&deployment, "serve")).await;
    let (device, keys) = stocked(&server, "alice", 1).await;
    assert_eq!(server.http.claim_keys(&device, 1).await, keys);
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
