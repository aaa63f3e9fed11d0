//! Takeovers, and receipts that must confirm nothing.

use keywell_proto::v1;
use keywell_testkit::{Backend, Server, Signal, on_both_stores};
use tonic::Code;

use super::{FOR_WORKERS, Stack, Worker, acknowledge, due, send, serve};

on_both_stores!(a_second_worker_takes_over_and_the_first_can_confirm_nothing);

async fn a_second_worker_takes_over_and_the_first_can_confirm_nothing(backend: Backend) {
    let Stack { server, bridge: _bridge, .. } = Stack::start(backend, &[]).await;
    send(&server, 0..12, 0).await;
    let (mut first, mut other) =
        (Worker::connect(&server, 0, 2).await, Worker::connect(&server, 1, 2).await);
    first.expect(&due(0..12, 0, 2)).await;
    let _second = Worker::connect(&server, 0, 2).await;

    let stale = acknowledge(&server, &first.receipts[0]).await.unwrap_err();
    for status in [stale, first.answer().await.unwrap_err()] {
        assert!(
            status.code() == Code::Aborted && status.message().contains("shard 0 of 2"),
            "{status}"
        );
    }
    Worker::connect(&server, 0, 2).await.take(&server, &due(0..12, 0, 2)).await;
    other.take(&server, &due(0..12, 1, 2)).await;
}

#[tokio::test]
async fn only_a_whole_receipt_of_this_store_and_epoch_confirms_and_it_may_be_repeated() {
    let mut stacks = Vec::new();
    for _ in 0..2 {
        let stack = Stack::start(Backend::Embedded, &[]).await;
        send(&stack.server, 0..3, 0).await;
        let mut worker = Worker::connect(&stack.server, 0, 1).await;
        worker.expect(&[0, 1, 2]).await;
        stacks.push((stack, worker.receipts.remove(0)));
    }
    let ((Stack { mut server, bridge, deployment }, own), (_, foreign)) =
        (stacks.remove(0), stacks.remove(0));
    let flipped = (0..own.len()).map(|at| [&own[..at], &[own[at] ^ 1], &own[at + 1..]].concat());
    for malformed in flipped.chain((0..own.len()).map(|end| own[..end].to_vec())) {
        assert_eq!(
            acknowledge(&server, &malformed).await.unwrap_err().code(),
            Code::InvalidArgument
        );
    }
    assert_eq!(acknowledge(&server, &foreign).await.unwrap_err().code(), Code::FailedPrecondition);

    server.process.stop(Signal::SIGKILL).await;
    let server = serve(&deployment, &bridge, &[FOR_WORKERS, "--restore-epoch=1"]).await;
    assert_eq!(acknowledge(&server, &own).await.unwrap_err().code(), Code::FailedPrecondition);
    let mut worker = Worker::connect(&server, 0, 1).await;
    worker.expect(&[0, 1, 2]).await;

    send(&server, 3..4, 0).await;
    let server = server.restart(Signal::SIGKILL).await;
    for _ in 0..2 {
        acknowledge(&server, &worker.receipts[0]).await.unwrap();
    }
    Worker::connect(&server, 0, 1).await.expect(&[3]).await;
}

#[tokio::test]
async fn a_worker_that_missed_its_takeover_is_told_when_it_returns_unless_the_store_was_restored() {
    let Stack { mut server, bridge, deployment } = Stack::start(Backend::Embedded, &[]).await;
    let call = async |server: &Server, (shard, shard_count), worker, resumes| {
        Worker::call(server, v1::ReceiveMessagesRequest { shard, shard_count, worker, resumes })
            .await
    };
    call(&server, (0, 3), 1, false).await.unwrap();
    call(&server, (0, 3), 1, true).await.unwrap();
    let mut successor = call(&server, (1, 2), 2, false).await.unwrap();
    let late = call(&server, (0, 3), 1, true).await.err().unwrap();
    assert_eq!(late.code(), Code::Aborted);
    send(&server, 0..12, 0).await;
    successor.take(&server, &due(0..12, 1, 2)).await;

    server.process.stop(Signal::SIGKILL).await;
    let server = serve(&deployment, &bridge, &[FOR_WORKERS, "--restore-epoch=1"]).await;
    call(&server, (0, 3), 1, true).await.unwrap();
}
