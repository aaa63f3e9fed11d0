//! Checks of a cluster's logs, their checkpoints, and the replicas that own them.

use futures_util::future::join_all;
use keywell_proto::v1::DescribeStoreResponse;
use keywell_store::scylla::ScyllaDatabase;

use super::{Finding, Report, failure};
use crate::settings::ServeArgs;

/// Checks nothing on the embedded store, or before a replica has made the logs.
pub async fn check(report: &mut Report, store: &DescribeStoreResponse, args: &ServeArgs) {
    if store.logs.is_empty() {
        return;
    }
    report.add("logs", logs(store, args));
    if store.replicas.len() > store.logs.len() {
        let warning = "there are more of them than logs, so some only pass work on. \
                       Run `keywell migrate --log-shards`";
        report.warn("replicas", warning);
    }
    let answers = join_all(store.replicas.iter().map(|it| keywell_peers::is_awake(it))).await;
    for (address, _) in store.replicas.iter().zip(answers).filter(|(_, is_awake)| !is_awake) {
        let warning = format!(
            "the one at {address} doesn't answer from here. If it runs, check that the other \
             replicas can reach its --peer-port: without that, claims are slower"
        );
        report.warn("replicas", &warning);
    }
}

/// Checks nothing on the embedded store.
pub async fn check_database(report: &mut Report, args: &ServeArgs) {
    let Ok(Some(config)) = args.store.scylla.config() else { return };
    let database = match ScyllaDatabase::connect(&config).await {
        Ok(database) => database,
        Err(error) => return report.skip("permissions and copies", &error.to_string()),
    };
    report.add("permissions", Ok("the role can learn that a node is down".into()));
    let finding = database.unrepaired().map_or(
        Ok("every copy is whole, and syncs its claims".into()),
        |it| {
            let fix = "Run the repair that the symptom names.";
            Err(failure(it, "Claims are slower, and fail while any node is down.", fix))
        },
    );
    report.add("copies", finding);
}

fn logs(store: &DescribeStoreResponse, args: &ServeArgs) -> Finding {
    let count = store.logs.len();
    if let Some(own) = args.replicas.log_shards.filter(|own| !count.is_multiple_of(*own as usize)) {
        return Err(failure(
            format!("The store has {count} logs, and --log-shards is {own}."),
            "keywell refuses to start.",
            "Leave --log-shards out, or change the number with `keywell migrate --log-shards`.",
        ));
    }
    let behind = store.logs.iter().map(|log| log.entries_behind).max().unwrap_or(0);
    Ok(format!(
        "{count} logs, with checkpoints at most {behind} entries behind, and {} replicas that forward",
        store.replicas.len()
    ))
}
