//! Timeouts bound silence: 1 KB a second passes on every path, and silence or a drip on none.

use std::{convert::Infallible, time::Duration};

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use futures_util::{Stream, StreamExt, future::join_all, stream};
use keywell_testkit::{
    AS_TOKEN, Backend, CLAIM_PATH, HS_TOKEN, Peer, Reply, Server, eventually, json_answer,
};
use reqwest::Method;
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    time::{sleep, timeout},
};
use tonic::{Code, Status};
use tower::ServiceExt;

use super::{ANNS_TOKEN, serve_between};
use crate::{serve, stocked};

const SHORT: [&str; 2] = ["--client-timeout=1s", "--upstream-timeout=1s"];
const TICK: Duration = Duration::from_millis(100);
/// Three timeouts.
const TICKS: usize = 30;
const KB_A_SECOND: usize = 100;
const DRIP: usize = 2;
/// More than all buffers on the way hold.
const LARGE: usize = 12 << 20;
const MEDIA: &str = "/_matrix/media/v3/upload";
const HANG: Duration = Duration::from_secs(120);

fn slowly(bytes: Vec<u8>, a_tick: usize) -> impl Stream<Item = Result<Vec<u8>, Infallible>> {
    stream::iter(Vec::from_iter(bytes.chunks(a_tick).map(Vec::from))).then(|piece| async {
        sleep(TICK).await;
        Ok(piece)
    })
}

fn padded(json: &str) -> Vec<u8> {
    format!("{json:<0$}", TICKS * KB_A_SECOND).into()
}

async fn connect(server: &Server) -> TcpStream {
    TcpStream::connect(server.http.url.trim_start_matches("http://")).await.unwrap()
}

async fn start(server: &Server, line: &str, length: usize) -> TcpStream {
    let mut socket = connect(server).await;
    let head = format!(
        "{line} HTTP/1.1\r\nhost: k\r\nauthorization: Bearer {HS_TOKEN}\r\n\
         content-length: {length}\r\nconnection: close\r\n\r\n"
    );
    socket.write_all(head.as_bytes()).await.unwrap();
    socket
}

async fn status_after_sending(server: &Server, line: &str, a_tick: usize) -> String {
    let body = padded("{}");
    let mut socket = start(server, line, body.len()).await;
    let (mut reader, mut writer) = socket.split();
    let mut status = [0; 12];
    let send = async {
        let mut pieces = std::pin::pin!(slowly(body, a_tick));
        while let Some(Ok(piece)) = pieces.next().await {
            writer.write_all(&piece).await.ok();
        }
        sleep(HANG).await;
    };
    tokio::select! {
        read = reader.read_exact(&mut status) => assert!(read.is_ok(), "{line}: {read:?}"),
        () = send => panic!("no answer to {line}"),
    }
    String::from_utf8_lossy(&status[9..]).into()
}

/// 1 KB a second for `ticks`, and then at full speed until `bytes` have come or the socket closes.
async fn read_slowly_at_first(socket: &mut TcpStream, ticks: usize, bytes: usize) -> usize {
    for _ in 0..ticks {
        socket.read_exact(&mut [0; KB_A_SECOND]).await.unwrap();
        sleep(TICK).await;
    }
    let (mut rest, mut read) = (socket.take((bytes - ticks * KB_A_SECOND) as u64), Vec::new());
    timeout(HANG, rest.read_to_end(&mut read)).await.unwrap().ok();
    ticks * KB_A_SECOND + read.len()
}

fn answer_large(homeserver: &Peer) {
    homeserver.answer_with(|_| async { Response::new(Body::from(vec![0; LARGE])) });
}

#[tokio::test]
async fn a_slow_body_passes_and_a_drip_is_cut_on_every_route() {
    let (server, homeserver, _bridge) = serve_between(&SHORT).await;
    let lines = [
        format!("POST {MEDIA}"),
        format!("POST {CLAIM_PATH}"),
        "PUT /_matrix/app/v1/transactions/1".into(),
        "POST /_matrix/app/v1/ping".into(),
    ];
    for (a_tick, status) in [(KB_A_SECOND, "200"), (DRIP, "408")] {
        let sent = lines.iter().map(|line| status_after_sending(&server, line, a_tick));
        assert_eq!(join_all(sent).await, [status; 4]);
    }
    assert_eq!(homeserver.received()[0].body, padded("{}"));
}

#[tokio::test]
async fn a_slow_grpc_message_passes_and_a_drip_is_cut() {
    let server = serve(Backend::Embedded, &SHORT).await;
    let mut message = Vec::new();
    prost::encoding::bytes::encode(1000, &vec![0; 20_000], &mut message);
    for (a_tick, code) in [(KB_A_SECOND, None), (DRIP, Some(Code::DeadlineExceeded))] {
        let mut first = [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat();
        let rest = first.split_off(first.len() - TICKS * KB_A_SECOND);
        let body = Body::from_stream(stream::iter([Ok(first)]).chain(slowly(rest, a_tick)));
        let request = hyper::Request::post("/keywell.v1.KeyService/ClaimKeys")
            .header("content-type", "application/grpc")
            .header("authorization", format!("Bearer {AS_TOKEN}"))
            .body(tonic::body::Body::new(body));
        let response = server.grpc.channel.clone().oneshot(request.unwrap()).await.unwrap();
        assert_eq!(Status::from_header_map(response.headers()).map(|it| it.code()), code);
    }
}

#[tokio::test]
async fn slow_answers_pass_to_sync_to_downloads_and_to_keywells_own_calls() {
    let (server, homeserver, _bridge) =
        serve_between(&[SHORT[0], SHORT[1], "--request-timeout=2s"]).await;
    stocked(&server, "ann", 3).await;
    let answer = json!({"user_id": "@_bridge_ann:localhost", "device_id": "GHOST"}).to_string();
    homeserver.answer_with(move |_| {
        let body = Body::from_stream(slowly(padded(&answer), KB_A_SECOND));
        async { ([("content-type", "application/json")], body).into_response() }
    });
    let (sync, download) = tokio::join!(
        Reply::to(server.http.get("/_matrix/client/v3/sync").bearer_auth(ANNS_TOKEN)),
        Reply::to(server.http.get(MEDIA)),
    );
    assert_eq!(sync.ok()["device_one_time_keys_count"]["signed_curve25519"], 3);
    assert_eq!(download.text.len(), TICKS * KB_A_SECOND);
}

#[tokio::test]
async fn a_homeserver_that_falls_silent_is_given_up_on() {
    let (server, homeserver, _bridge) = serve_between(&SHORT).await;
    homeserver.answer_with(|request| async move {
        if request.method == "POST" {
            std::future::pending::<()>().await;
        }
        let start = stream::iter([Ok::<_, Infallible>("{")]);
        Response::new(Body::from_stream(start.chain(stream::pending())))
    });
    let sync = "/_matrix/client/v3/sync?user_id=@_bridge_ann:localhost&device_id=A";
    let (upload, sync, download) = tokio::join!(
        Reply::to(server.http.post(MEDIA, "{}")),
        Reply::to(server.http.get(sync).bearer_auth(AS_TOKEN)),
        async { server.http.get(MEDIA).send().await.unwrap().bytes().await },
    );
    upload.assert_error_naming(502, "M_UNKNOWN", "gave no answer");
    sync.assert_error_naming(502, "M_UNKNOWN", "--upstream-timeout");
    assert!(!download.unwrap_err().is_timeout());
}

#[tokio::test]
async fn sliding_sync_may_poll_for_the_timeout_in_its_body() {
    let (server, homeserver, _bridge) = serve_between(&SHORT).await;
    homeserver.answer_with(|_| async {
        sleep(Duration::from_secs(2)).await;
        json_answer(200, "{}")
    });
    let poll = server.http.post("/_matrix/client/v4/sync", json!({"timeout": 60_000}));
    Reply::to(poll.bearer_auth(AS_TOKEN)).await.ok();
    assert_eq!(homeserver.received()[0].json(), json!({"timeout": 60_000}));
}

#[tokio::test]
async fn a_slow_reader_whose_progress_the_buffers_hide_gets_all_of_a_download() {
    let (server, homeserver, _bridge) = serve_between(&SHORT).await;
    answer_large(&homeserver);
    let mut socket = start(&server, &format!("GET {MEDIA}"), 0).await;
    assert_eq!(read_slowly_at_first(&mut socket, TICKS, LARGE).await, LARGE);
}

#[tokio::test]
async fn a_client_that_reads_nothing_gives_way_when_connections_run_out() {
    let (server, homeserver, _bridge) = serve_between(&[SHORT[0], "--max-connections=1"]).await;
    answer_large(&homeserver);
    let mut idle = start(&server, &format!("GET {MEDIA}"), 0).await;
    server.http.claim(json!({})).await.ok();
    assert!(read_slowly_at_first(&mut idle, 0, LARGE).await < LARGE);
}

#[tokio::test]
async fn a_homeserver_and_a_bridge_that_read_slowly_get_all_of_a_request() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let [homeserver, bridge] =
        ["homeserver", "bridge"].map(|it| format!("--{it}-url=http://{address}"));
    let refuse = async || {
        let mut socket = listener.accept().await.unwrap().0;
        socket.read_u8().await.unwrap();
        let refusal = b"HTTP/1.1 403 No\r\nconnection: close\r\n\r\n{\"errcode\":\"M_FORBIDDEN\"}";
        socket.write_all(refusal).await.unwrap();
        socket.shutdown().await.unwrap();
        socket
    };
    let flags = [SHORT[0], SHORT[1], &homeserver, &bridge];
    let (server, _witness) = tokio::join!(serve(Backend::Embedded, &flags), refuse());
    let _ping = refuse().await;
    let take = async |bytes| {
        let (mut socket, _) = timeout(HANG, listener.accept()).await.unwrap().unwrap();
        assert_eq!(read_slowly_at_first(&mut socket, TICKS, bytes).await, bytes);
        socket
            .write_all(b"HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: 2\r\n\r\n{}")
            .await
            .unwrap();
        socket
    };
    let upload = Reply::to(server.http.request(Method::POST, MEDIA).body(vec![0; LARGE]));
    assert_eq!(tokio::join!(upload, take(LARGE)).0.status, 200);

    let event = json!({"type": "m.room.message", "content": {"body": "x".repeat(60_000)}});
    server.http.transaction("1", json!({"events": [event]})).await.ok();
    let _answered = take(60_000).await;
    server.await_metric("keywell_backlog_transactions", 0.0).await;
}

#[tokio::test]
#[ignore = "waits 30 s for a ping: run scripts/test"]
async fn an_http2_ping_ends_a_silent_client_and_spares_a_slow_reader() {
    const PREFACE_AND_SETTINGS: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";
    let (server, homeserver, _bridge) = serve_between(&SHORT).await;
    answer_large(&homeserver);
    let (mut silent, mut slow) = (connect(&server).await, connect(&server).await);
    silent.write_all(PREFACE_AND_SETTINGS).await.unwrap();
    let frame = |kind: u8, flags: u8, stream: u8, payload: &[u8]| {
        [&[0, 0, payload.len() as u8, kind, flags, 0, 0, 0, stream], payload].concat()
    };
    let get = [&[0x82, 0x86, 0x04, MEDIA.len() as u8], MEDIA.as_bytes()].concat();
    let widen = |stream| frame(8, 0, stream, &(1u32 << 30).to_be_bytes());
    let request = [PREFACE_AND_SETTINGS.to_vec(), frame(1, 5, 1, &get), widen(0), widen(1)];
    slow.write_all(&request.concat()).await.unwrap();
    assert_eq!(read_slowly_at_first(&mut slow, 300 + TICKS, LARGE).await, LARGE);
    eventually("the silent client to be hung up on", async || {
        matches!(silent.try_read(&mut [0; 1000]), Ok(0)).then_some(())
    })
    .await;
}
