//! `migrate --log-shards`, while the replicas serve.

use std::sync::Arc;

use keywell_store::{
    Upkeep,
    sharded::{Role, ShardedStore},
};

use super::{DEVICES, Verdict, World, first_of, insist};
use crate::{
    model::{Process, pause},
    plan::{one_in, pick},
    tally::note,
};

impl World<'_> {
    fn new_store(&self, process: &Process, role: Role, logs: Option<u32>) -> ShardedStore {
        ShardedStore::new(Arc::new(process.clone()), self.plan.settings(role, logs), None)
    }

    /// The second split may come before the first has a checkpoint.
    pub(super) async fn split_logs(&self) -> Verdict {
        let report = insist(async || {
            let replica = self.any_replica().await;
            replica.call(replica.store.report()).await
        })
        .await;
        let mut logs = report.logs.len() as u32;
        let splits = if self.restore_epoch == 0 { fastrand::usize(1..=2) } else { 1 };
        for factor in [pick(&[2, 2, 3]), 2].into_iter().take(splits) {
            logs *= factor;
            first_of(self.split_into(logs), self.claim_throughout()).await?;
            note("splits");
            pause(pick(&[10, 3000])).await;
        }
        let store = self.new_store(&Process::new(&self.cluster), Role::Replica, Some(logs + 1));
        match store.start(self.restore_epoch).await {
            Ok(()) => Err("FAILED\n  a replica started with another number of logs".into()),
            Err(_) => Ok(()),
        }
    }

    async fn split_into(&self, logs: u32) -> Verdict {
        let migrate = async || {
            let process = Process::new(&self.cluster);
            let store = self.new_store(&process, Role::Command, None);
            let death = async {
                if one_in(2) {
                    std::future::pending::<()>().await;
                }
                pause(80).await;
                note("splits that were cut short");
                process.death.cancel();
                // The replicas must not wait for the next attempt.
                pause(5000).await;
                None
            };
            let split = async { store.change_logs(logs).await.ok() };
            first_of(split, death).await
        };
        insist(migrate).await;
        pause(500).await;
        Ok(())
    }

    /// Returns only if, with no other fault, a claim fails or outlasts its two seconds.
    async fn claim_throughout(&self) -> Verdict {
        if !self.plan.has_only_splits {
            return std::future::pending().await;
        }
        loop {
            let (replica, device) = (self.any_replica().await, fastrand::u32(..DEVICES));
            if self.claim(&replica, device..device + 1).await.is_none() {
                return Err("FAILED\n  a claim failed during a split".into());
            }
            note("claims during a split");
            pause(100).await;
        }
    }
}
