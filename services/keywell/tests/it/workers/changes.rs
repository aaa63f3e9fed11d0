//! The number of workers, and the setting, change while messages wait.

use keywell_testkit::{Backend, Signal, eventually, on_both_stores};
use serde_json::json;
use tonic::Code;

use super::{FOR_WORKERS, Stack, TO_DEVICE, Worker, due, message, number_of, send, serve};

on_both_stores!(
    a_new_split_gets_what_the_old_one_left_and_nothing_else,
    waiting_messages_follow_the_setting_back_to_the_bridge_in_order,
);

async fn a_new_split_gets_what_the_old_one_left_and_nothing_else(backend: Backend) {
    let Stack { server, bridge: _bridge, .. } = Stack::start(backend, &[]).await;
    send(&server, 0..60, 2000).await;
    let mut old = Worker::connect(&server, 1, 3).await;
    old.take(&server, &due(0..60, 1, 3)).await;
    Worker::connect(&server, 2, 3).await.expect(&due(0..60, 2, 3)).await;

    for index in 0..2 {
        let mut left = due(0..60, index, 2);
        left.retain(|number| !due(0..60, 1, 3).contains(number));
        Worker::connect(&server, index, 2).await.take(&server, &left).await;
    }
    assert_eq!(old.answer().await.unwrap_err().code(), Code::Aborted);

    send(&server, 60..72, 0).await;
    Worker::connect(&server, 0, 1).await.take(&server, &Vec::from_iter(60..72)).await;
}

async fn waiting_messages_follow_the_setting_back_to_the_bridge_in_order(backend: Backend) {
    let Stack { mut server, bridge, deployment } = Stack::start(backend, &[]).await;
    send(&server, 0..60, 2000).await;
    send(&server, 60..72, 0).await;
    let stable = due(1000..1012, 1, 2)[0];
    server.http.transaction("stable", json!({"to_device": [message(stable, 0)]})).await.ok();
    Worker::connect(&server, 0, 2).await.take(&server, &due(0..72, 0, 2)).await;
    server.process.stop(Signal::SIGKILL).await;

    // The bridge is down, so these still wait in the log when the setting changes again.
    bridge.answer_all(503);
    let mut server = serve(&deployment, &bridge, &[]).await;
    send(&server, 72..80, 0).await;
    server.process.stop(Signal::SIGKILL).await;
    let server = serve(&deployment, &bridge, &[FOR_WORKERS]).await;
    send(&server, 80..90, 0).await;
    bridge.answer_all(200);

    Worker::connect(&server, 0, 1).await.take(&server, &Vec::from_iter(80..90)).await;
    let numbers = |list| Vec::from_iter(bridge.all(list).iter().map(number_of));
    eventually("the bridge", async || numbers(TO_DEVICE).contains(&79).then_some(())).await;
    assert_eq!(numbers(TO_DEVICE), [due(0..72, 1, 2), Vec::from_iter(72..80)].concat());
    assert_eq!(numbers("to_device"), [stable]);
}
