//! A rolling upgrade from release 0.1.0, with that release's own binary.

use std::cell::Cell;

use futures_util::future::join_all;
use keywell_proto::v1::WatchCountsRequest;
use keywell_testkit::{
    Backend, Bridge, Deployment, Http, MASTER_KEY_FLAG, Process, Reply, Server, Signal, eventually,
    required_variable,
};
use serde_json::json;

use crate::{
    BINARY, cql::await_checkpoint, faults::workload::Workload, relay::watch::Worker,
    signing::fixture, stocked,
};

/// The claims that [`Load::step`] has in flight at once.
const CLAIMS_IN_FLIGHT: u64 = 12 + 2 * 4;

/// A keyspace that the release has made, with the release's binary.
pub async fn release_deployment() -> Deployment {
    Deployment::new(required_variable("KEYWELL_TEST_RELEASE_BINARY"), Backend::Cluster).await
}

/// Uploads, claims and transactions.
#[derive(Default)]
struct Load {
    workload: Workload,
    steps: Cell<usize>,
    transactions: Cell<u64>,
}

impl Load {
    /// One replica takes uploads and a transaction, while all take claims for the same devices.
    /// Says whether all of it was answered.
    async fn step(&self, replicas: &[&Http]) -> bool {
        let turn = self.steps.replace(self.steps.get() + 1) % replicas.len();
        let others = replicas.iter().cycle().skip(turn + 1).take(replicas.len() - 1);
        let (round, claims, is_accepted) = tokio::join!(
            self.workload.round(replicas[turn]),
            join_all(others.map(|http| self.workload.claim_from_each(http))),
            self.send_transaction(replicas[turn]),
        );
        // A round replaces only the keys that it claims itself.
        let is_stocked = self.workload.top_up(replicas[turn], replicas.len() as u32 - 1).await;
        round && !claims.contains(&false) && is_accepted && is_stocked
    }

    /// As a homeserver does, it repeats a transaction until that is accepted.
    async fn send_transaction(&self, http: &Http) -> bool {
        let number = self.transactions.get();
        let reply = http.transaction(&number.to_string(), json!({"to_device": [number]})).await;
        self.transactions.set(number + u64::from(reply.status == 200));
        reply.status == 200
    }

    /// Keeps on while `change` runs, and for a step at each replica after it. Also says whether
    /// every request was answered.
    async fn during<T>(&self, replicas: &[&Http], change: impl Future<Output = T>) -> (T, bool) {
        let is_over = Cell::new(false);
        let change = async {
            let result = change.await;
            is_over.set(true);
            result
        };
        let load = async {
            let (mut is_answered, mut steps_after) = (true, 0);
            while steps_after < replicas.len() {
                steps_after += usize::from(is_over.get());
                is_answered &= self.step(replicas).await;
            }
            is_answered
        };
        tokio::join!(change, load)
    }
}

async fn await_unready(server: &Server) {
    let is_unready = async || Reply::to(server.admin.get("/readyz")).await.status == 503;
    eventually("an old replica to turn unready", async || is_unready().await.then_some(())).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a CQL cluster and the release's binary: run scripts/test"]
async fn an_upgrade_under_load_issues_no_key_twice_and_loses_no_transaction() {
    let (release, bridge, load) =
        (release_deployment().await, Bridge::start().await, Load::default());
    let (upgraded, flags) = (release.with_binary(BINARY), [&*bridge.flag(), "--delivery-lease=2s"]);
    let (first, second) = tokio::join!(release.serve(&flags), release.serve(&flags));
    load.workload.stock(&first.http).await;

    let mut migrate = upgraded.migrate_command();
    let (exit, is_answered) =
        load.during(&[&first.http, &second.http], Process::run(&mut migrate)).await;
    exit.assert_success();
    assert!(is_answered && exit.stdout.contains("no way back"), "{exit:?}");
    let (second, is_answered) = load.during(&[&first.http], second.restart(Signal::SIGTERM)).await;
    assert!(is_answered && load.step(&[&second.http]).await);
    bridge.await_transaction(|body| body["to_device"][0] == 0).await;

    // From here on transactions wait.
    bridge.answer_all(503);
    assert!(load.step(&[&first.http, &second.http]).await);
    let (new, is_answered) =
        load.during(&[&first.http, &second.http], upgraded.serve(&flags)).await;
    assert!(!is_answered, "the old replicas still serve");
    let unready = async { tokio::join!(await_unready(&first), await_unready(&second)) };
    load.during(&[&first.http, &second.http, &new.http], unready).await;
    load.workload.repeat_uploads(&new.http).await;
    assert!(load.step(&[&new.http]).await);

    bridge.answer_all(200);
    let sent = load.transactions.get();
    eventually("every transaction", async || {
        bridge.all("to_device").contains(&json!(sent - 1)).then_some(())
    })
    .await;
    assert_eq!(bridge.all("to_device"), Vec::from_iter(0..sent));
    for old in [&first, &second] {
        load.workload.note_burnt_keys(old).await;
    }
    let findings = load.workload.assert_sound(&new).await;
    assert!(findings.burnt_keys <= CLAIMS_IN_FLIGHT, "{findings}");
    Process::run(&mut release.serve_command(&[])).await.assert_failure_naming("newer");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a CQL cluster and the release's binary: run scripts/test"]
async fn keys_spent_keys_account_keys_and_cursors_carry_over() {
    let release = release_deployment().await;
    let (upgraded, old) = (release.with_binary(BINARY), release.serve(&[MASTER_KEY_FLAG]).await);
    let ((ann, keys), (ben, _)) = (stocked(&old, "ann", 5).await, stocked(&old, "ben", 5).await);
    let account_keys = fixture::populate(&old).await;
    let cursor = Worker::start(&old, WatchCountsRequest::default()).await.cursor;
    Process::run(&mut upgraded.migrate_command()).await.assert_success();
    assert_eq!(old.grpc.claim_keys(&ann, 2).await, keys[..2]);

    let new = upgraded.serve(&[MASTER_KEY_FLAG]).await;
    new.http.claim_key(&ben).await.unwrap();
    let mut worker = Worker::start(&new, WatchCountsRequest { cursor, ..Default::default() }).await;
    worker.await_count(&ann.user_id, Some(3)).await;
    worker.await_count(&ben.user_id, Some(4)).await;
    assert!(!worker.was_resynchronised);

    assert_eq!(new.http.upload(&ann.top_up().keys(&keys[..2])).await.count(), 3);
    assert_eq!(new.grpc.claim_keys(&ann, 1).await, keys[2..3]);
    fixture::assert_whole(&new, &account_keys).await;
    // The release's row, with a checkpoint over it.
    await_checkpoint(&upgraded).await;
    let new = new.restart(Signal::SIGKILL).await;
    assert_eq!(new.grpc.claim_keys(&ann, 5).await, keys[3..]);
}
