//! What goes to workers, and what still goes to the bridge.

use keywell_proto::v1;
use keywell_testkit::{Backend, Deployment, Device, Key, Process, Signal, on_both_stores};
use serde_json::{Value, json};
use tonic::Code;

use super::{FOR_WORKERS, Stack, TO_DEVICE, Worker, due, message, send, serve};

on_both_stores!(
    neither_the_bridge_nor_a_worker_waits_for_the_other,
    a_kill_brings_back_exactly_what_was_not_acknowledged,
);

async fn neither_the_bridge_nor_a_worker_waits_for_the_other(backend: Backend) {
    let Stack { server, bridge, .. } = Stack::start(backend, &[]).await;
    let body = json!({"events": [{"event_id": "$1"}], TO_DEVICE: [message(0, 0)], "org.x": [1]});
    for _retry in 0..2 {
        server.http.transaction("mixed", &body).await.ok();
    }
    let delivered = bridge.await_transaction(|body| body["events"] != json!([])).await;
    assert_eq!(delivered, json!({"events": [{"event_id": "$1"}], "org.x": [1]}));

    bridge.answer_all(500);
    server.http.transaction("stuck", json!({"events": [{"event_id": "$2"}]})).await.ok();
    send(&server, 1..30, 0).await;
    for index in 0..3 {
        Worker::connect(&server, index, 3).await.take(&server, &due(0..30, index, 3)).await;
    }
    assert_eq!(bridge.all("events").len(), 1);
    assert_eq!(server.metric("keywell_messages_total", &[("outcome", "stored")]).await, 30.0);
}

async fn a_kill_brings_back_exactly_what_was_not_acknowledged(backend: Backend) {
    let Stack { server, bridge: _bridge, .. } = Stack::start(backend, &[]).await;
    let mut worker = Worker::connect(&server, 0, 0).await;
    // Large enough for pages, and small enough to stay in the queue.
    for (first, padding) in [(0, 9000), (10, 9000), (20, 0), (30, 0)] {
        send(&server, first..first + 10, padding).await;
        worker.expect(&Vec::from_iter(first..first + 10)).await;
        if first % 20 == 0 {
            worker.receipts.clear();
        }
        worker.acknowledge_all(&server).await;
    }
    let server = server.restart(Signal::SIGKILL).await;
    let mut worker = Worker::connect(&server, 0, 1).await;
    worker.take(&server, &Vec::from_iter((0..10).chain(20..30))).await;

    let server = server.restart(Signal::SIGKILL).await;
    send(&server, 40..41, 0).await;
    Worker::connect(&server, 0, 1).await.take(&server, &[40]).await;
    server.await_metric("keywell_worker_shards", 1.0).await;
    server.await_metric("keywell_messages_waiting", 0.0).await;
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn each_step_may_go_to_another_replica() {
    let Stack { server: first, bridge, deployment } = Stack::start(Backend::Cluster, &[]).await;
    let mut second = serve(&deployment, &bridge, &[FOR_WORKERS]).await;
    let mut worker = Worker::connect(&second, 0, 1).await;
    for (numbers, server) in [(0..10, &first), (10..20, &second), (20..30, &first)] {
        send(server, numbers.clone(), 9000).await;
        worker.take(&first, &Vec::from_iter(numbers)).await;
    }
    send(&second, 30..40, 9000).await;
    let mut successor = Worker::connect(&first, 0, 1).await;
    let told = loop {
        if let Err(status) = worker.answer().await {
            break status;
        }
    };
    assert_eq!(told.code(), Code::Aborted);
    second.process.stop(Signal::SIGKILL).await;
    successor.take(&first, &Vec::from_iter(30..40)).await;
}

#[tokio::test]
async fn a_message_comes_as_it_was_spelt_and_one_that_fits_no_worker_stays_for_the_bridge() {
    let Stack { server, bridge, .. } = Stack::start(Backend::Embedded, &[]).await;
    let deep = format!("{}1{}", "[".repeat(5000), "]".repeat(5000));
    let odd = format!(
        r#"{{ "content":{{"a":1.50e3,"b":"\ud800\n","c":{deep}}},"to_user_id":"\u0040x:y"}}"#
    );
    let (large, huge) = (message(1, 2 << 20).to_string(), message(2, 4 << 20));
    let unaddressed = json!([{"to_user_id": 5}, ["@x:y"], null, huge]);
    let others = unaddressed.to_string();
    let list = format!("[{odd},{odd},{large},{}", &others[1..]);
    let body =
        format!(r#"{{"{TO_DEVICE}":{list},"to_device":[{odd},{odd},{large},{}]}}"#, message(3, 0));
    server.http.transaction("1", body).await.ok();

    let (mut worker, mut got) = (Worker::connect(&server, 0, 1).await, Vec::new());
    while got.len() < 4 {
        got.extend(worker.answer().await.unwrap());
    }
    assert!(got == [odd.clone(), odd, large, message(3, 0).to_string()]);
    let rest = bridge.await_transaction(|_| true).await;
    assert!(rest == json!({"events": [], TO_DEVICE: unaddressed}));
}

#[tokio::test]
async fn counts_and_messages_both_follow_the_published_shard_vectors() {
    let deployment = Deployment::new(crate::BINARY, Backend::Embedded).await;
    deployment.set_user_namespaces(&[("@.*", true)]);
    let Stack { server, bridge: _bridge, .. } = Stack::on(deployment, &[]).await;
    let vectors: Vec<Value> =
        serde_json::from_str(include_str!("../../../../../proto/shard-vectors.json")).unwrap();
    assert!(!vectors.is_empty());
    for (number, vector) in vectors.iter().enumerate() {
        let device = Device::new(vector["user_id"].as_str().unwrap(), "D");
        server.grpc.upload(&device.top_up().keys([&Key::new("k:1", "a")])).await.unwrap();
        let message = json!({"to_user_id": device.user_id});
        server.http.transaction(&number.to_string(), json!({TO_DEVICE: [message]})).await.ok();
        for (count, index) in vector["shards"].as_object().unwrap() {
            let (shard, shard_count) = (index.as_u64().unwrap() as u32, count.parse().unwrap());
            let waiting =
                Worker::connect(&server, shard, shard_count).await.answer().await.unwrap();
            assert_eq!(waiting.last(), Some(&message.to_string()));

            let all = v1::WatchCountsRequest { start_with_all_devices: true, ..Default::default() };
            let watch = v1::WatchCountsRequest { shard, shard_count, ..all };
            let mut counts = server.grpc.client().watch_counts(watch).await.unwrap().into_inner();
            let changes = counts.message().await.unwrap().unwrap().changes;
            assert!(changes.iter().any(|it| it.device == Some(device.message())), "{vector}");
        }
    }
}

#[tokio::test]
async fn a_mistake_in_the_settings_or_the_call_is_named() {
    let deployment = Deployment::new(crate::BINARY, Backend::Embedded).await;
    Process::run(&mut deployment.serve_command(&[FOR_WORKERS]))
        .await
        .assert_failure_naming("--bridge-url");
    let server = deployment.serve(&[]).await;
    for (index, count, code, named) in [
        (0, 1, Code::FailedPrecondition, "--to-device-delivery workers"),
        (2, 2, Code::InvalidArgument, "less than"),
        (0, 1025, Code::InvalidArgument, "1024"),
    ] {
        let status = Worker::try_connect(&server, index, count).await.err().unwrap();
        assert!(status.code() == code && status.message().contains(named), "{status}");
    }
    let refused = server
        .grpc
        .with_token(None)
        .messages()
        .ack_messages(v1::AckMessagesRequest::default())
        .await;
    assert_eq!(refused.unwrap_err().code(), Code::Unauthenticated);
}
