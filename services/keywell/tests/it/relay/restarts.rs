//! The homeserver loses as little as it can while keywell restarts, or refuses it.

use std::{
    ffi::OsStr,
    io::IoSliceMut,
    mem::MaybeUninit,
    os::{fd::OwnedFd, unix::net::UnixDatagram},
};

use keywell_testkit::{
    Backend, Bridge, Deployment, HS_TOKEN, Peer, Reply, Server, Signal, eventually,
};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::serve_bridge;

#[tokio::test]
async fn keywell_pings_when_it_is_ready_and_after_a_refusal_and_answers_that_ping_itself() {
    let homeserver = Peer::start().await;
    let flags = [&*format!("--homeserver-url={}", homeserver.url), "--client-timeout=1s"];
    let (_, server, bridge) = serve_bridge(Backend::Embedded, &flags).await;
    eventually("the first pings", async || (homeserver.pings() == 3).then_some(())).await;

    let head = format!(
        "PUT /transactions/1 HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {HS_TOKEN}\r\nContent-Length: 9\r\n\r\n"
    );
    let mut stalled =
        tokio::net::TcpStream::connect(&server.http.url["http://".len()..]).await.unwrap();
    stalled.write_all(head.as_bytes()).await.unwrap();
    eventually("another", async || (homeserver.pings() == 4).then_some(())).await;

    bridge.answer_all(500);
    let own =
        server.http.post("/_matrix/app/v1/ping", json!({"transaction_id": "keywell-is-ready"}));
    Reply::to(own.bearer_auth(HS_TOKEN)).await.ok();
    assert_eq!(server.http.ping().await.status, 500);
}

/// As systemd takes a descriptor into its store.
fn take_socket(manager: &UnixDatagram) -> OwnedFd {
    let (mut text, mut space) = ([0; 64], [MaybeUninit::uninit(); 128]);
    let mut sockets = RecvAncillaryBuffer::new(&mut space);
    let flags = RecvFlags::DONTWAIT | RecvFlags::CMSG_CLOEXEC;
    recvmsg(manager, &mut [IoSliceMut::new(&mut text)], &mut sockets, flags).unwrap();
    assert!(text.starts_with(b"FDSTORE=1"));
    let Some(RecvAncillaryMessage::ScmRights(mut sent)) = sockets.drain().next() else { panic!() };
    sent.next().unwrap()
}

#[tokio::test]
async fn a_connection_waits_through_a_restart_while_systemd_holds_the_socket() {
    let deployment = Deployment::new(crate::BINARY, Backend::Embedded).await.on_fixed_ports();
    let manager = UnixDatagram::bind(deployment.dir().join("notify")).unwrap();
    let mut serve = deployment.serve_command(&[&Bridge::start().await.flag()]);
    serve.env("NOTIFY_SOCKET", deployment.dir().join("notify"));
    let program = Vec::from_iter(
        [serve.get_program()].into_iter().chain(serve.get_args()).map(OsStr::to_owned),
    );
    let mut server = Server::start(&deployment, serve).await;
    let held = take_socket(&manager);
    drop(manager);
    server.process.stop(Signal::SIGTERM).await.assert_success();

    let mut caller =
        tokio::net::TcpStream::connect(&deployment.url()["http://".len()..]).await.unwrap();
    let request = format!(
        "PUT /transactions/1 HTTP/1.0\r\nAuthorization: Bearer {HS_TOKEN}\r\nContent-Length: 2\r\n\r\n{{}}"
    );
    caller.write_all(request.as_bytes()).await.unwrap();

    let mut again = tokio::process::Command::new("sh");
    again
        .args(["-c", r#"LISTEN_PID=$$ LISTEN_FDS=1 exec "$@" 3<&0 >log 2>&1"#, "sh"])
        .args(program);
    again.current_dir(deployment.dir()).stdin(held).kill_on_drop(true);
    let (_server, mut answer) = (again.spawn().unwrap(), String::new());
    drop(again);
    caller.read_to_string(&mut answer).await.ok();
    let log = std::fs::read_to_string(deployment.dir().join("log")).unwrap();
    assert!(answer.starts_with("HTTP/1.0 200"), "{answer}\n{log}");
}
