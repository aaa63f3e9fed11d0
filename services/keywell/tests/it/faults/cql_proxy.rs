//! Two replicas that reach Cassandra through `scylla-proxy`, which spoils their conditional writes.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicI16, AtomicU32, Ordering},
    },
    time::Duration,
};

use keywell_testkit::{Backend, Deployment, Server, eventually, free_port};
use scylla_proxy::{
    Action, Condition, Node, Proxy, Reaction, RequestFrame, RequestOpcode, RequestReaction,
    RequestRule, ResponseFrame, ResponseOpcode, ResponseReaction, ResponseRule, RunningProxy,
    ShardAwareness, example_db_errors,
};

use super::workload::Workload;
use crate::BINARY;

/// The driver takes the lowest free stream, so it never gets this far.
const FIRST_LATE_STREAM: i16 = 0x4000;
/// Of the negative streams, the driver reads only -1.
const IGNORED_STREAM: i16 = -2;

struct Rig {
    proxy: RunningProxy,
    late_answers: Arc<AtomicU32>,
    servers: [Server; 2],
    workload: Workload,
}

impl Rig {
    async fn start() -> Self {
        let deployment = Deployment::new(BINARY, Backend::Cluster).await;
        let (keyspace, address) =
            (deployment.keyspace(), SocketAddr::from(([127, 0, 0, 1], free_port())));
        let node = Node::builder()
            .real_address(keyspace.cluster.nodes[0].parse().unwrap())
            .proxy_address(address);
        let proxy = Proxy::new([node.shard_awareness(ShardAwareness::Unaware).build()])
            .run()
            .await
            .unwrap();
        let serve = async || {
            let flags =
                ["--scylla-nodes", &address.to_string(), "--scylla-keyspace", &keyspace.name];
            Server::start(&deployment, deployment.serve_command_without_store(&flags)).await
        };
        let rig = Self {
            proxy,
            late_answers: Arc::default(),
            servers: [serve().await, serve().await],
            workload: Workload::default(),
        };
        rig.workload.stock(&rig.servers[0].http).await;
        rig
    }

    fn on_answers(&mut self, when: Condition, reaction: ResponseReaction) {
        let is_conditional =
            Condition::ResponseOpcode(ResponseOpcode::Result).and(contains(b"[applied]"));
        self.proxy.running_nodes[0]
            .change_response_rules(Some(vec![ResponseRule(is_conditional.and(when), reaction)]));
    }

    /// The driver has had its answer to a late write, and has reused the stream. No database
    /// answers twice, and a second answer would pass for that of another write.
    fn mute_late_answers(&mut self) {
        let late_answers = self.late_answers.clone();
        let mute = move |mut frame: ResponseFrame| {
            if frame.params.stream >= FIRST_LATE_STREAM {
                late_answers.fetch_add(1, Ordering::SeqCst);
                frame.params.stream = IGNORED_STREAM;
            }
            frame
        };
        self.proxy.running_nodes[0]
            .change_response_rules(Some(vec![ResponseRule(Condition::True, rewrite(mute))]));
    }

    /// Runs rounds until a fault has shown, ends the faults, and checks the history.
    async fn assert_sound(mut self) {
        for round in 0.. {
            let server = &self.servers[round % 2];
            self.workload.round(&server.http).await;
            if round >= 3 && server.metric("keywell_store_errors_total", &[]).await > 0.0 {
                break;
            }
            assert!(round < 100, "no fault reached keywell");
        }
        self.proxy.running_nodes[0].change_request_rules(None);
        // In place of every other rule on answers. A late one may still be on its way.
        self.mute_late_answers();
        for server in &self.servers {
            self.workload.repeat_uploads(&server.http).await;
            eventually("service to resume", async || {
                self.workload.round(&server.http).await.then_some(())
            })
            .await;
        }
        self.workload.note_burnt_keys(&self.servers[1]).await;
        self.workload.assert_sound(&self.servers[0]).await;
    }
}

fn contains(bytes: &[u8]) -> Condition {
    Condition::BodyContainsCaseSensitive(bytes.into())
}

fn on_a_late_stream(delay: Duration) -> Action<RequestFrame, RequestFrame> {
    let next = AtomicI16::new(FIRST_LATE_STREAM);
    let renumber = move |mut frame: RequestFrame| {
        frame.params.stream = next.fetch_add(1, Ordering::SeqCst);
        frame
    };
    Action { delay: Some(delay), msg_processor: Some(Arc::new(renumber)) }
}

fn rewrite(
    change: impl Fn(ResponseFrame) -> ResponseFrame + Send + Sync + 'static,
) -> ResponseReaction {
    let to_addressee = Some(Action { delay: None, msg_processor: Some(Arc::new(change) as _) });
    ResponseReaction { to_addressee, ..ResponseReaction::noop() }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn a_write_whose_answer_is_lost_burns_nothing() {
    let mut rig = Rig::start().await;
    rig.on_answers(Condition::TrueForLimitedTimes(3), ResponseReaction::drop_frame());
    assert!(rig.workload.round(&rig.servers[0].http).await);
    assert!(rig.servers[0].metric("keywell_store_errors_total", &[]).await >= 3.0);
    assert_eq!(rig.workload.assert_sound(&rig.servers[0]).await.burnt_keys, 0);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn a_timeout_after_the_write_applied_breaks_no_promise() {
    let mut rig = Rig::start().await;
    let forge = |frame: ResponseFrame| {
        ResponseFrame::forged_error(
            frame.params.for_request(),
            example_db_errors::write_timeout(),
            None,
        )
        .unwrap()
    };
    rig.on_answers(Condition::RandomWithProbability(0.5), rewrite(forge));
    rig.assert_sound().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn a_timeout_before_the_write_applies_or_without_it_breaks_no_promise() {
    for delay in [None, Some(Duration::from_millis(60))] {
        let mut rig = Rig::start().await;
        let timeout = RequestReaction::forge_with_error(example_db_errors::write_timeout());
        let late = delay.map(on_a_late_stream);
        // Of the statements that name a device, only a conditional write binds 16 bytes: a version.
        let when = Condition::RequestOpcode(RequestOpcode::Execute).and(contains(b"@_bridge_"));
        let when = when.and(contains(&[0, 0, 0, 16])).and(Condition::RandomWithProbability(0.3));
        let rule = RequestRule(when, RequestReaction { to_addressee: late, ..timeout });
        rig.mute_late_answers();
        rig.proxy.running_nodes[0].change_request_rules(Some(vec![rule]));
        let late_answers = rig.late_answers.clone();
        rig.assert_sound().await;
        assert_eq!(late_answers.load(Ordering::SeqCst) > 0, delay.is_some());
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn broken_connections_break_no_promise() {
    let mut rig = Rig::start().await;
    rig.on_answers(Condition::RandomWithProbability(0.1), ResponseReaction::drop_connection());
    rig.assert_sound().await;
}

/// ScyllaDB names the condition's column in every answer: with the old value if the write applied,
/// and with null if there is no row. Cassandra then sends `[applied]` alone.
fn as_scylladb_would(frame: ResponseFrame, rewritten: &AtomicU32) -> ResponseFrame {
    let [kind, flags, columns] =
        [0, 4, 8].map(|at| u32::from_be_bytes(frame.body[at..at + 4].try_into().unwrap()));
    if (kind, flags, columns) != (2, 1, 1) {
        return frame;
    }
    rewritten.fetch_add(1, Ordering::SeqCst);
    // The row count, and one value of one byte.
    let (specs, row) = frame.body.split_at(frame.body.len() - 9);
    let old_version = match row[8] == 1 && rand::random() {
        true => [&16i32.to_be_bytes()[..], &[7; 16]].concat(),
        false => (-1i32).to_be_bytes().to_vec(),
    };
    let body =
        [&specs[..8], &2u32.to_be_bytes(), &specs[12..], b"\0\x07version\0\x03", row, &old_version]
            .concat();
    ResponseFrame::new(frame.params, frame.opcode, body.into())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn scylladbs_result_shapes_are_understood() {
    let (mut rig, rewritten) = (Rig::start().await, Arc::new(AtomicU32::new(0)));
    let counted = rewritten.clone();
    rig.on_answers(Condition::True, rewrite(move |frame| as_scylladb_would(frame, &counted)));
    for server in rig.servers.iter().cycle().take(6) {
        assert!(rig.workload.round(&server.http).await);
        assert_eq!(server.metric("keywell_store_errors_total", &[]).await, 0.0);
    }
    assert!(rewritten.load(Ordering::SeqCst) >= 48);
    assert_eq!(rig.workload.assert_sound(&rig.servers[0]).await.burnt_keys, 0);
}
