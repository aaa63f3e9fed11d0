//! Unix sockets, `--upstream-proxy`, and addresses that can't be used.

use std::process::Command;

use axum::{Router, http::Uri};
use keywell_testkit::{Backend, Deployment, Peer, Process, Reply, json_answer};
use serde_json::json;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader, copy_bidirectional},
    net::{TcpListener, TcpStream, UnixListener},
};

use crate::{BINARY, serve};

const VERSIONS: &str = "/_matrix/client/versions";
const CREDENTIALS: &str = "ann:s3cret%40@";
const BASIC: &str = "Basic YW5uOnMzY3JldEA=";

#[tokio::test]
async fn both_servers_may_be_on_unix_sockets() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    let flags = ["homeserver", "bridge"].map(|name| {
        let path = deployment.dir().join(name);
        let router = Router::new().fallback(async move |uri: Uri| {
            json_answer(200, json!({"user_id": format!("{name} {uri}")}))
        });
        tokio::spawn(axum::serve(UnixListener::bind(&path).unwrap(), router).into_future());
        format!("--{name}-url=unix://{}", path.display())
    });
    let said = deployment.operate(&["doctor", &flags[0], &flags[1]]).await.stdout;
    assert!(said.contains("ok    bridge") && said.contains("account/whoami"), "{said}");
    let server = deployment.serve(&[&flags[0], &flags[1]]).await;
    assert_eq!(
        Reply::to(server.http.get(VERSIONS)).await.ok()["user_id"],
        format!("homeserver {VERSIONS}")
    );
    assert_eq!(server.http.ping().await.ok()["user_id"], "bridge /_matrix/app/v1/ping");
}

#[tokio::test]
async fn http_goes_to_the_proxy_in_absolute_form_even_for_loopback() {
    let (proxy, behind) = (Peer::start().await, Peer::start().await);
    let flags = [
        format!("--upstream-proxy={}", proxy.url.replace("//", &format!("//{CREDENTIALS}"))),
        format!("--homeserver-url={}/base", behind.url),
        format!("--bridge-url={}", behind.url),
        "--log-level=trace".into(),
    ];
    let flags = flags.each_ref().map(String::as_str);
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    let server = deployment.serve(&flags).await;
    Reply::to(server.http.get(VERSIONS)).await.ok();
    let seen = proxy.received().remove(0);
    assert_eq!(seen.target, format!("{}/base{VERSIONS}", behind.url));
    assert_eq!(seen.headers["proxy-authorization"], BASIC);
    server.http.ping().await.ok();
    assert_eq!((proxy.received().len(), behind.received().len()), (1, 1));

    proxy.answer_all(407);
    let refused = Reply::to(server.http.get(VERSIONS)).await;
    refused.assert_error_naming(502, "M_UNKNOWN", "--upstream-proxy");
    let doctor = deployment.operate(&[&["doctor"], &flags[..]].concat()).await;
    assert!(doctor.stdout.contains("proxy authorization required"), "{doctor:?}");
    let all = [refused.text, doctor.stdout, doctor.stderr, server.process.stderr()].concat();
    assert!(!all.contains("s3cret") && !all.contains(BASIC));
}

#[tokio::test]
#[ignore = "needs openssl: run scripts/test"]
async fn https_goes_through_the_proxy_by_connect() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    let issue = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=hs \
        -keyout hs.key -out hs.pem -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1";
    let mut openssl = Command::new("openssl");
    Process::run(openssl.args(issue.split_whitespace()).current_dir(deployment.dir()))
        .await
        .assert_success();
    // A second keywell stands for a homeserver with TLS.
    let homeserver = deployment.serve(&["--tls-cert-file=hs.pem", "--tls-key-file=hs.key"]).await;
    let address = homeserver.http.url.trim_start_matches("https://").to_owned();
    let proxy = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let flags = [
        format!("--upstream-proxy=http://{CREDENTIALS}{}", proxy.local_addr().unwrap()),
        format!("--homeserver-url={}", homeserver.http.url),
        format!("--upstream-ca-file={}", deployment.dir().join("hs.pem").display()),
    ];
    let mut head = String::new();
    let tunnels = async {
        loop {
            let mut client = BufReader::new(proxy.accept().await.unwrap().0);
            while client.read_line(&mut head).await.unwrap() > 2 {}
            client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.unwrap();
            let mut target = TcpStream::connect(&address).await.unwrap();
            tokio::spawn(async move { copy_bidirectional(&mut client, &mut target).await });
        }
    };
    let request = async {
        let server = serve(Backend::Embedded, &flags.each_ref().map(String::as_str)).await;
        Reply::to(server.http.get(VERSIONS)).await
    };
    let reply = tokio::select! { reply = request => reply, never = tunnels => never };
    reply.assert_error_naming(404, "M_UNRECOGNIZED", "without --homeserver-url");
    assert!(head.starts_with(&format!("CONNECT {address} ")) && head.contains(BASIC), "{head}");
}

#[tokio::test]
async fn what_cant_be_used_is_refused_with_what_to_write() {
    let check = async |flags: &str| {
        let deployment = Deployment::new(BINARY, Backend::Embedded).await;
        let mut command = Command::new(BINARY);
        command.args(["config", "check"]).args(flags.split(' ')).env_clear();
        Process::run(command.current_dir(deployment.dir())).await
    };
    let too_long = format!("--bridge-url=unix:///{}", "x".repeat(200));
    for (flags, advice) in [
        ("--homeserver-url=http://hs:80088", "1 to 65535"),
        ("--homeserver-url=http://hs:0", "1 to 65535"),
        ("--bridge-url=http://[::1]:port", "1 to 65535"),
        ("--bridge-url=http://:8008", "http://synapse:8008"),
        ("--bridge-url=http://::1:8008", "http://[::1]:8008"),
        ("--bridge-url=http://10.0.0.300", "http://127.0.0.1:8008"),
        ("--bridge-url=http://$HOST", "a host's name"),
        ("--bridge-url=bridge:8008", "http://HOST:PORT"),
        ("--bridge-url=unix://bridge.sock", "unix:///run/"),
        (&too_long, "too long"),
        ("--upstream-proxy=socks5://ann:s3cret@proxy", "http://USER:PASSWORD@HOST:PORT"),
        ("--upstream-proxy=http://ann:s3cret@proxy:80088", "1 to 65535"),
        ("--upstream-proxy=http://proxy --homeserver-url=unix:///hs", "with http://"),
        ("--forward-prefixes=/_synapse/admin", "needs --homeserver-url"),
        ("--forward-prefixes=/", "such as /_synapse/admin"),
        ("--forward-prefixes=/_synapse/*", "no wildcard"),
        ("--forward-prefixes=/a/../_matrix", "such as /_synapse/admin"),
        ("--forward-prefixes=/_matrix", "itself"),
        ("--forward-prefixes=/_matrix/client/v3/keys", "itself"),
    ] {
        let exit = check(flags).await;
        exit.assert_failure_naming(advice);
        assert!(!exit.stderr.contains("s3cret"), "{flags}");
    }
    for url in
        ["HTTP://my_hs.svc./base/", "https://[::1]", "http://[::1]:65535", "unix:/run/hs.sock"]
    {
        check(&format!("--homeserver-url={url}")).await.assert_success();
    }
}
