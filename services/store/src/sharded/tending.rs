//! A replica's background work on its logs, and their metrics.

use std::{sync::Arc, time::Duration};

use metrics::{counter, describe_counter};
use tokio::{
    task::JoinSet,
    time::{Instant, sleep},
};

use super::{
    calls::Reply,
    log::{Log, UNUSED_AFTER},
    node::Node,
    roll_call,
};
use crate::{
    Result,
    series::{register_counter, register_gauges, set_gauges},
};

const TICK: Duration = Duration::from_secs(1);
/// An idle owner looks this often for entries that a command or a stand-in has appended.
const IDLE_SYNC: Duration = Duration::from_secs(10);

const COUNTERS: [(&str, &str, &[&str]); 6] = [
    ("keywell_log_reads_total", "Reads of the logs", &[]),
    ("keywell_log_collisions_total", "Appends whose place another replica had taken", &[]),
    ("keywell_row_reads_total", "Reads of devices that were not cached", &[]),
    ("keywell_checkpoint_rows_total", "Rows that checkpoints wrote", &[]),
    ("keywell_checkpoints_total", "Checkpoints of a log", &["trusted", "untrusted", "failed"]),
    ("keywell_forwarded_total", "Calls of the replica that owns a log", &["answered", "failed"]),
];
const GAUGES: [(&str, &str); 4] = [
    ("keywell_checkpoint_age_seconds", "How long the oldest change has waited for a checkpoint"),
    ("keywell_log_fill_ratio", "Those changes over their bound, in the fullest log"),
    ("keywell_logs_owned", "Logs whose calls this replica serves"),
    ("keywell_peers_unreachable", "Listed replicas that don't answer this one"),
];

/// Starts all that a replica does in the background, and a command doesn't.
pub fn spawn_all(node: &Arc<Node>, tasks: &mut JoinSet<()>) {
    node.logs.iter().for_each(|log| _ = tasks.spawn(tend(node.clone(), log.clone())));
    tasks.spawn(report(node.clone()));
    tasks.spawn(roll_call::answer(node.shared.database.clone()));
    tasks.spawn(keep_members(node.clone()));
}

async fn keep_members(node: Arc<Node>) {
    if let Some(members) = &node.members {
        members.keep().await;
    }
}

pub fn register_metrics() {
    for (name, help, outcomes) in COUNTERS {
        register_counter(name, help, outcomes);
    }
    // Each log's writer makes its own series.
    describe_counter!("keywell_log_appends_total", "Conditional appends, by log");
    register_gauges(&GAUGES);
}

/// Never returns.
async fn report(node: Arc<Node>) {
    loop {
        let figures =
            node.logs.iter().filter_map(|log| log.with_state(|it| (it.age(), log.fill(it))));
        let (age, fill) = figures.fold((Duration::ZERO, 0f64), |a, b| (a.0.max(b.0), a.1.max(b.1)));
        let owned = node.logs.iter().filter(|log| node.owner_of(log.index).is_none()).count();
        let unreachable = node.members.as_ref().map_or(0, |members| members.unreachable().len());
        set_gauges(&GAUGES, [age.as_secs_f64(), fill, owned as f64, unreachable as f64]);
        sleep(TICK).await;
    }
}

/// Checkpoints a log while this replica owns it, and otherwise follows the owner's. Never returns.
async fn tend(node: Arc<Node>, log: Arc<Log>) {
    let (mut last_visit, mut was_failing) = (None::<Instant>, false);
    loop {
        let is_owner = node.owner_of(log.index).is_none();
        let has_changes = log.with_state(|state| state.tip.next > state.mark + 1);
        let is_due =
            has_changes != Some(false) || last_visit.is_none_or(|it| it.elapsed() >= IDLE_SYNC);
        let done = match is_owner {
            true if is_due => {
                last_visit = Some(Instant::now());
                visit(&log).await
            }
            false if has_changes.is_some() && log.unused_for() > UNUSED_AFTER => {
                log.free_state().await
            }
            false if has_changes == Some(true) => log.follow_mark().await,
            _ => Ok(()),
        };
        // A closed log is for the store to report, which knows whether it was only split.
        if let (Err(error), false) = (&done, was_failing || done.is_final()) {
            tracing::warn!(log = log.index, %error, "a checkpoint failed, and will be tried again");
        }
        was_failing = done.is_err();
        sleep(TICK).await;
    }
}

async fn visit(log: &Log) -> Result<()> {
    let caught_up = async {
        log.sync().await?;
        log.follow_mark().await
    };
    let failed = counter!("keywell_checkpoints_total", "outcome" => "failed");
    caught_up.await.inspect_err(|_| failed.increment(1))?;
    if log.is_checkpoint_due() { log.checkpoint().await } else { Ok(()) }
}
