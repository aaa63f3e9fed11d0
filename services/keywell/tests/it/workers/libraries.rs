//! The client libraries, against a real keywell.

use std::{process::Command, time::Duration};

use keywell_client::{Client, Code, CursorFile, Error, Shard, v1};
use keywell_testkit::{
    AS_TOKEN, Backend, Deployment, Device, HS_TOKEN, Key, Process, Signal, required_variable,
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::mpsc,
};

use super::{Stack, Worker, number_of, send};

fn upload(name: &str, keys: usize) -> v1::UploadKeysRequest {
    let keys = Vec::from_iter((0..keys).map(|key| Key::new(&format!("k:{key}"), format!("{key}"))));
    Device::ghost(name).top_up().keys(&keys).message()
}

async fn on_fixed_ports() -> (Stack, Client) {
    let deployment = Deployment::new(crate::BINARY, Backend::Embedded).await.on_fixed_ports();
    let stack = Stack::on(deployment, &["--low-key-threshold=0"]).await;
    let client = Client::new(&stack.server.grpc.url, AS_TOKEN).unwrap();
    (stack, client)
}

/// A URL that passes everything to `url`, but hangs up in the place of its first answer with `text`.
async fn losing_an_answer(url: &str, text: &'static [u8]) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (own, address) =
        (format!("http://{}", listener.local_addr().unwrap()), url["http://".len()..].to_owned());
    tokio::spawn(async move {
        for is_first in [true, false] {
            let (mut client, _) = listener.accept().await.unwrap();
            let mut server = TcpStream::connect(&address).await.unwrap();
            let ((mut requests, mut to_client), (mut answers, mut to_server)) =
                (client.split(), server.split());
            let pass_answers = async {
                let mut buffer = vec![0; 1 << 16];
                while let Ok(count @ 1..) = answers.read(&mut buffer).await
                    && !(is_first && buffer[..count].windows(text.len()).any(|it| it == text))
                {
                    to_client.write_all(&buffer[..count]).await.unwrap();
                }
            };
            tokio::select! { _ = tokio::io::copy(&mut requests, &mut to_server) => {}, () = pass_answers => {} }
        }
    });
    own
}

#[tokio::test]
async fn rust_resends_an_upload_and_never_a_claim() {
    let (Stack { server, bridge: _bridge, .. }, client) = on_fixed_ports().await;
    let lossy = async |text| {
        Client::new(&losing_an_answer(&server.grpc.url, text).await, AS_TOKEN).unwrap()
    };
    let keys = upload("ann", 5);
    lossy(b"signed_curve25519").await.upload_keys(keys.clone()).await.unwrap();
    let many = Vec::from_iter((0..300).map(|number| upload(&format!("u{number}"), 1)));
    let loaded = lossy(b"_bridge_u200:").await.bulk_upload_keys(&many).await.unwrap();
    assert!(loaded.iter().map(|it| &it.device).eq(many.iter().map(|it| &it.device)));

    let claims = vec![v1::Claim { device: keys.device.clone(), algorithm: "k".into(), count: 1 }];
    let claim = v1::ClaimKeysRequest { claims, ..Default::default() };
    lossy(b"k:0").await.claim_keys(claim).await.unwrap_err();
    let device = keys.device.unwrap();
    let counts = client.get_counts(vec![device.clone()]).await.unwrap().remove(0).counts.unwrap();
    assert_eq!(counts.one_time_keys["k"], 4);

    assert_eq!(client.reset_keys(device.clone()).await.unwrap(), 4);
    assert_eq!(client.list_devices(&device.user_id).await.unwrap().len(), 1);
    client.delete_device(device.clone()).await.unwrap();
    client.delete_user("@_bridge_u1:localhost").await.unwrap();
    for user_id in [&device.user_id, "@_bridge_u1:localhost"] {
        assert_eq!(client.list_devices(user_id).await.unwrap(), []);
    }
}

#[tokio::test]
async fn rust_gives_up_at_once_on_a_refusal_and_in_time_on_silence() {
    let (Stack { mut server, .. }, client) = on_fixed_ports().await;
    let stranger = Client::new(&server.grpc.url, "a-wrong-token").unwrap();
    let Err(refusal) = stranger.receive_messages(Shard::ALL, async |_| Ok(())).await;
    assert_eq!(refusal.code(), Some(Code::Unauthenticated));
    assert!(!format!("{stranger:?}").contains("a-wrong-token"));
    assert!(matches!(Client::new("https://localhost:1", AS_TOKEN), Err(Error::Argument(_))));
    server.process.stop(Signal::SIGKILL).await;
    client
        .with_patience(Duration::from_millis(300))
        .upload_keys(upload("ann", 1))
        .await
        .unwrap_err();
}

#[tokio::test]
async fn the_rust_watcher_reconnects_and_resumes_from_the_cursor_that_it_saved() {
    let (Stack { server, bridge: _bridge, deployment }, client) = on_fixed_ports().await;
    let (sender, mut heard) = mpsc::unbounded_channel();
    let watch = || {
        let (client, sender, cursor) =
            (client.clone(), sender.clone(), deployment.dir().join("cursor"));
        tokio::spawn(async move {
            let handler = async move |mut changes: Vec<v1::DeviceCounts>| {
                let user_id = changes.remove(0).device.unwrap().user_id;
                sender.send(user_id.clone()).unwrap();
                if user_id.contains("ben") { Err("stop".into()) } else { Ok(()) }
            };
            client.watch_counts(Shard::ALL, 0, CursorFile(cursor), handler).await
        })
    };
    client.upload_keys(upload("ann", 1)).await.unwrap();
    let first = watch();
    assert_eq!(heard.recv().await.unwrap(), "@_bridge_ann:localhost");
    let _server = server.restart(Signal::SIGKILL).await;
    client.upload_keys(upload("ben", 1)).await.unwrap();
    for run in [Some(first), None] {
        assert!(matches!(run.unwrap_or_else(watch).await.unwrap(), Err(Error::Handler(_))));
        assert_eq!(heard.recv().await.unwrap(), "@_bridge_ben:localhost");
    }
}

#[tokio::test]
async fn the_rust_loop_acknowledges_after_its_handler_and_ends_at_a_takeover() {
    let (Stack { server, bridge: _bridge, .. }, client) = on_fixed_ports().await;
    let (sender, mut heard) = mpsc::unbounded_channel();
    let receive = |fails_at: u64| {
        let (client, sender) = (client.clone(), sender.clone());
        tokio::spawn(async move {
            let handler = async move |mut messages: Vec<v1::ToDeviceMessage>| {
                let number = number_of(&serde_json::from_str(&messages.remove(0).json)?);
                sender.send(number).unwrap();
                if number == fails_at { Err("stop".into()) } else { Ok(()) }
            };
            client.receive_messages(Shard::ALL, handler).await
        })
    };
    let first = receive(1);
    send(&server, 0..1, 0).await;
    assert_eq!(heard.recv().await, Some(0));
    let server = server.restart(Signal::SIGKILL).await;
    server.await_metric("keywell_worker_connected", 1.0).await;
    send(&server, 1..2, 0).await;
    assert!(matches!(first.await.unwrap(), Err(Error::Handler(_))));

    let second = receive(u64::MAX);
    assert_eq!([heard.recv().await, heard.recv().await], [Some(1), Some(1)]);
    let _successor = Worker::connect(&server, 0, 1).await;
    assert!(matches!(second.await.unwrap(), Err(Error::TakenOver(_))));
}

#[tokio::test]
async fn a_rust_claim_after_a_goaway_succeeds_while_a_stream_is_open() {
    let deployment = Deployment::new(crate::BINARY, Backend::Embedded).await;
    let server = deployment.serve(&["--grpc-max-connection-age=50ms"]).await;
    let (client, keys) = (Client::new(&server.grpc.url, AS_TOKEN).unwrap(), upload("ann", 10));
    client.upload_keys(keys.clone()).await.unwrap();
    let claims = vec![v1::Claim { device: keys.device, algorithm: "k".into(), count: 1 }];
    for number in 0..10 {
        let cursor = CursorFile(deployment.dir().join(format!("cursor-{number}")));
        let claim = async {
            tokio::time::sleep(Duration::from_millis(100)).await;
            client
                .claim_keys(v1::ClaimKeysRequest { claims: claims.clone(), ..Default::default() })
                .await
        };
        tokio::select! {
            ended = client.watch_counts(Shard::ALL, 0, cursor, async |_| Ok(())) => panic!("{ended:?}"),
            claimed = claim => assert_eq!(claimed.unwrap()[0].one_time_keys[0].key_id, format!("k:{number}")),
        }
    }
}

#[tokio::test]
#[ignore = "needs Go: run scripts/test"]
async fn the_go_library_passes_its_tests() {
    let deployment = Deployment::new(crate::BINARY, Backend::Embedded).await;
    let flags = ["--low-key-threshold=0", "--grpc-max-connection-age=200ms"];
    let Stack { server, bridge: _bridge, .. } = Stack::on(deployment, &flags).await;
    let mut tests = Command::new(required_variable("KEYWELL_TEST_GO_CLIENT"));
    tests
        .arg("-test.v")
        .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../../clients/go/keywell"))
        .envs([
            ("KEYWELL_TEST_GRPC", &server.grpc.url["http://".len()..]),
            ("KEYWELL_TEST_HTTP", &server.http.url),
            ("KEYWELL_TEST_AS_TOKEN", AS_TOKEN),
            ("KEYWELL_TEST_HS_TOKEN", HS_TOKEN),
        ]);
    let exit = Process::run(&mut tests).await;
    assert!(exit.status.success() && exit.stdout.contains("--- PASS"), "{exit:?}");
}
