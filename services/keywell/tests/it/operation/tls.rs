//! TLS on the listeners, with curl and openssl as the other side.

use std::process::Command;

use keywell_testkit::{Backend, CLAIM_PATH, Deployment, Exit, HS_TOKEN, Process, eventually};

use crate::BINARY;

const TLS: [&str; 2] = ["--tls-cert-file=server.pem", "--tls-key-file=server.key"];

async fn run(deployment: &Deployment, line: &str) -> Exit {
    let mut words = line.split_whitespace();
    Process::run(Command::new(words.next().unwrap()).args(words).current_dir(deployment.dir()))
        .await
}

async fn issue(deployment: &Deployment, name: &str, ca: Option<&str>) {
    let new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
    let leaf = "-addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1";
    let signed = ca.map(|ca| format!("-CA {ca}.pem -CAkey {ca}.key {leaf}")).unwrap_or_default();
    run(deployment, &format!("{new} -subj /CN={name} -keyout {name}.key -out {name}.pem {signed}"))
        .await
        .assert_success();
}

async fn with_certificates() -> Deployment {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    let all = [
        ("ca", None),
        ("other", None),
        ("server", Some("ca")),
        ("worker", Some("ca")),
        ("stranger", Some("other")),
    ];
    for (name, ca) in all {
        issue(&deployment, name, ca).await;
    }
    deployment
}

#[tokio::test]
#[ignore = "needs curl and openssl: run scripts/test"]
async fn a_listener_serves_tls_only_and_takes_up_a_new_certificate() {
    let deployment = with_certificates().await;
    let server = deployment.serve(&[TLS[0], TLS[1], "--tls-listeners=http,admin"]).await;
    let claim = format!("-d {{}} --oauth2-bearer {HS_TOKEN} {}{CLAIM_PATH}", server.http.url);
    let curl =
        async |flags: &str| run(&deployment, &format!("curl -sSf --noproxy * {flags}")).await;
    for version in ["--http1.1", "--http2"] {
        assert_eq!(curl(&format!("--cacert ca.pem {version} {claim}")).await.stdout, "{}");
    }
    assert_eq!(
        curl(&format!("--cacert ca.pem {}/readyz", server.admin.url)).await.stdout,
        "ready\n"
    );
    assert!(!curl(&claim.replace("https", "http")).await.status.success());
    assert_eq!(server.grpc.claim(Vec::new()).await.unwrap(), []);

    let trusts_other =
        async || curl(&format!("--cacert other.pem {claim}")).await.status.success().then_some(());
    assert_eq!(trusts_other().await, None);
    issue(&deployment, "server", Some("other")).await;
    eventually("the new certificate", trusts_other).await;
}

#[tokio::test]
#[ignore = "needs curl and openssl: run scripts/test"]
async fn grpc_can_require_a_client_certificate_as_well_as_the_token() {
    let deployment = with_certificates().await;
    let server = deployment.serve(&[TLS[0], TLS[1], "--grpc-client-ca-file=ca.pem"]).await;
    let list = async |flags: &[&str]| {
        deployment
            .operate(
                &[
                    &[
                        "transactions",
                        "list",
                        "--grpc-ca-file=ca.pem",
                        "--grpc-url",
                        &server.grpc.url,
                    ],
                    flags,
                ]
                .concat(),
            )
            .await
    };
    let worker = ["--grpc-cert-file=worker.pem", "--grpc-key-file=worker.key"];
    list(&worker).await.assert_success();
    // Whoever can read the data directory needs neither.
    deployment.operate(&["transactions", "list"]).await.assert_success();
    list(&[worker[0], worker[1], "--grpc-token=wrong"])
        .await
        .assert_failure_naming("token is wrong");
    list(&[]).await.assert_failure_naming("can't reach");
    list(&["--grpc-cert-file=stranger.pem", "--grpc-key-file=stranger.key"])
        .await
        .assert_failure_naming("can't reach");

    let mismatched = [TLS[0], "--tls-key-file=worker.key"];
    Process::run(&mut deployment.serve_command(&mismatched))
        .await
        .assert_failure_naming("is not the key of");
    Process::run(&mut deployment.serve_command(&["--grpc-client-ca-file=ca.pem"]))
        .await
        .assert_failure_naming("--tls-cert-file");
}

#[tokio::test]
#[ignore = "needs openssl: run scripts/test"]
async fn doctor_warns_of_a_certificates_dates_and_names_a_der_file() {
    let deployment = with_certificates().await;
    deployment.set_registration_field("url", "https://keywell:8470");
    for line in [
        "req -new -key server.key -subj /CN=server -out server.csr",
        "x509 -req -in server.csr -CA ca.pem -CAkey ca.key -days -1 -out expired.pem",
        "x509 -req -in server.csr -CA ca.pem -CAkey ca.key -days 20000 -out lasting.pem",
        "x509 -in server.pem -outform der -out server.der",
        "pkey -in server.key -outform der -out key.der",
    ] {
        run(&deployment, &format!("openssl {line}")).await.assert_success();
    }
    let findings = [
        ("--tls-cert-file=server.pem", "expires soon", true),
        ("--tls-cert-file=expired.pem", "expired on", true),
        ("--tls-cert-file=lasting.pem", "is in date", true),
        ("--tls-cert-file=ca.pem", "self-signed", true),
        ("--tls-cert-file=server.der", "it is DER", false),
        ("--upstream-ca-file=server.der", "it is DER", false),
    ];
    for (flag, finding, passes) in findings {
        let exit = deployment.operate(&["doctor", flag]).await;
        assert!(exit.stdout.contains(finding) && exit.status.success() == passes, "{exit:?}");
    }
    let mut serve = deployment.serve_command(&[TLS[0], "--tls-key-file=key.der"]);
    Process::run(&mut serve).await.assert_failure_naming("openssl pkey -inform der");
}

#[tokio::test]
#[ignore = "needs openssl: run scripts/test"]
async fn doctor_names_what_is_wrong_with_an_upstreams_certificate() {
    for (name, finding) in [("other", "self-signed"), ("server", "of 127.0.0.1 expires soon")] {
        let deployment = with_certificates().await;
        let files = [format!("--tls-cert-file={name}.pem"), format!("--tls-key-file={name}.key")];
        let upstream = deployment.serve(&[&files[0], &files[1]]).await;
        let bridge = format!("--bridge-url={}", upstream.http.url);
        let exit = deployment.operate(&["doctor", &bridge, "--upstream-ca-file=ca.pem"]).await;
        assert!(exit.stdout.contains(finding), "{exit:?}");
    }
}

#[tokio::test]
#[ignore = "needs openssl: run scripts/test"]
async fn ready_trusts_the_configured_certificate_and_no_other() {
    let deployment = with_certificates().await;
    let server = deployment.serve(&[TLS[0], TLS[1], "--tls-listeners=admin"]).await;
    let ready = async |certificate| {
        let listen = server.admin.url.replace("https://", "--admin-listen=");
        let flags = [&listen, "--tls-listeners=admin", "--wait=2s", certificate];
        Process::run(deployment.command("ready").args(flags)).await
    };
    ready(TLS[0]).await.assert_success();
    ready("--tls-cert-file=worker.pem").await.assert_failure_naming("certificate");
}
