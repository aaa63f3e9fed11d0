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
    Action, Condition, Node, Proxy, Reaction, RequestFrame, RequestReaction, RequestRule,
    ResponseFrame, ResponseOpcode, ResponseReaction, ResponseRule, RunningProxy, ShardAwareness,
    example_db_errors,
};

use super::workload::Workload;
use crate::{BINARY, cql::await_checkpoint};

/// The driver takes the lowest free stream, so it never gets this far.
const FIRST_LATE_STREAM: i16 = 0x4000;
/// Of the negative streams, the driver reads only -1.
const IGNORED_STREAM: i16 = -2;
/// How an answer names the table of appends.
const LOGS: &[u8] = b"\0\x04logs";

struct Rig {
    deployment: Deployment,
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
        let (servers, workload) = ([serve().await, serve().await], Workload::default());
        let rig = Self { deployment, proxy, late_answers: Arc::default(), servers, workload };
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

    /// Of both replicas, since either may append for the other.
    async fn store_errors(&self) -> f64 {
        let errors = async |server: &Server| server.metric("keywell_store_errors_total", &[]).await;
        errors(&self.servers[0]).await + errors(&self.servers[1]).await
    }

    /// Asserts that no promise was broken, and no key burnt.
    async fn assert_nothing_burnt(&self) {
        assert_eq!(self.workload.assert_sound(&self.servers[0]).await.burnt_keys, 0);
    }

    /// Runs rounds until a fault has shown, ends the faults, and checks the history.
    async fn assert_sound(mut self) {
        for round in 0.. {
            let server = &self.servers[round % 2];
            self.workload.round(&server.http).await;
            if round >= 3 && self.store_errors().await > 0.0 {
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
    rig.on_answers(
        contains(LOGS).and(Condition::TrueForLimitedTimes(3)),
        ResponseReaction::drop_frame(),
    );
    assert!(rig.workload.round(&rig.servers[0].http).await);
    assert!(rig.workload.round(&rig.servers[1].http).await);
    assert!(rig.store_errors().await >= 3.0);
    rig.assert_nothing_burnt().await;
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
        // Of the statements that name a device, only appends and checkpoints bind a bigint.
        let when = contains(b"@_bridge_").and(contains(&[0, 0, 0, 8]));
        let when = when.and(Condition::RandomWithProbability(0.3));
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
/// and with null if there is no row. It answers a batch with a row for each statement, which also
/// has the primary key. Cassandra then sends `[applied]` alone, once.
fn as_scylladb_would(frame: ResponseFrame, rewritten: &[AtomicU32; 2]) -> ResponseFrame {
    let [kind, flags, columns] =
        [0, 4, 8].map(|at| u32::from_be_bytes(frame.body[at..at + 4].try_into().unwrap()));
    if (kind, flags, columns) != (2, 1, 1) {
        return frame;
    }
    // The row count, and one value of one byte.
    let (specs, row) = frame.body.split_at(frame.body.len() - 9);
    let is_append = specs.windows(LOGS.len()).any(|text| text == LOGS);
    rewritten[usize::from(is_append)].fetch_add(1, Ordering::SeqCst);
    let (added, value_bytes, rows): (&[&[u8]], i32, u32) = match is_append {
        true => (&[b"\0\x07segment\0\x02", b"\0\x08position\0\x02", b"\0\x04next\0\x02"], 8, 3),
        false => (&[b"\0\x07version\0\x03"], 16, 1),
    };
    let columns = (1 + added.len() as u32).to_be_bytes();
    let mut body =
        [&specs[..8], &columns, &specs[12..], &added.concat(), &rows.to_be_bytes()].concat();
    for _ in 0..rows {
        let old_value = match row[8] == 1 && rand::random() {
            true => [&value_bytes.to_be_bytes()[..], &vec![7; value_bytes as usize]].concat(),
            false => (-1i32).to_be_bytes().to_vec(),
        };
        body.extend([&row[4..], &old_value.repeat(added.len())].concat());
    }
    ResponseFrame::new(frame.params, frame.opcode, body.into())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn scylladbs_result_shapes_are_understood() {
    let (mut rig, rewritten) = (Rig::start().await, Arc::<[AtomicU32; 2]>::default());
    let counted = rewritten.clone();
    rig.on_answers(Condition::True, rewrite(move |frame| as_scylladb_would(frame, &counted)));
    for server in rig.servers.iter().cycle().take(6) {
        assert!(rig.workload.round(&server.http).await);
    }
    // Its mark is a register.
    await_checkpoint(&rig.deployment).await;
    eventually("a register's answer", async || {
        (rewritten[0].load(Ordering::SeqCst) > 0).then_some(())
    })
    .await;
    assert!(rewritten[1].load(Ordering::SeqCst) >= 12);
    assert_eq!(rig.store_errors().await, 0.0);
    rig.assert_nothing_burnt().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn the_databases_warnings_are_logged_as_text_and_not_each_time() {
    const HAS_WARNINGS: u8 = 8;
    let (mut rig, started) = (Rig::start().await, std::time::Instant::now());
    let warn = |mut frame: ResponseFrame| {
        frame.params.flags |= HAS_WARNINGS;
        let body = [&b"\0\x01\0\x09too\nlarge"[..], &frame.body].concat();
        ResponseFrame::new(frame.params, frame.opcode, body.into())
    };
    rig.on_answers(Condition::True, rewrite(warn));
    for server in rig.servers.iter().cycle().take(6) {
        assert!(rig.workload.round(&server.http).await);
    }
    let log = rig.servers.iter().map(|server| server.process.stderr()).collect::<String>();
    let logged = log.matches(r"too\nlarge").count() as u64;
    assert!((1..=2 * (1 + started.elapsed().as_secs() / 10)).contains(&logged), "{log}");
}
