//! What an operator does to a running cluster: bulk loads, splits and restores.

use std::time::Duration;

use tokio::time::sleep;

use super::{DEVICES, Verdict, World, insist};
use crate::{
    model::{Keyspace, pause},
    plan::one_in,
    tally::note,
};

/// The bound has room for four devices, and each process may add a group before it sees that.
const MOST_UNSAVED_DEVICES: u32 = 14;
const SNAPSHOTS: usize = 4;

impl World<'_> {
    pub(super) async fn operate(&self) -> Verdict {
        self.any_replica().await;
        pause(3000).await;
        if self.plan.has_bulk_load {
            self.load_in_bulk().await
        } else if self.plan.splits {
            self.split_logs().await
        } else {
            if one_in(2) {
                self.while_blind(pause(5000)).await;
            }
            Ok(())
        }
    }

    async fn while_blind<T>(&self, work: impl Future<Output = T>) -> T {
        note("nodes that can't be judged");
        self.cluster.keyspace.lock().is_blind = true;
        let done = work.await;
        self.cluster.keyspace.lock().is_blind = false;
        done
    }

    /// While no checkpoint can be trusted, it must be refused before long, and go on afterwards.
    async fn load_in_bulk(&self) -> Verdict {
        let load = async {
            for device in DEVICES..=DEVICES + MOST_UNSAVED_DEVICES {
                self.devices.set(device + 1);
                let attempt = async || self.upload(device, 0, 0..1).await;
                if attempt().await.is_none() && attempt().await.is_none() {
                    return Ok(device);
                }
            }
            Err("FAILED\n  a bulk load passed the bound on changes behind the checkpoint")
        };
        let refused = self.while_blind(load).await?;
        note("bulk loads that were refused");
        insist(async || self.upload(refused, 0, 0..1).await).await;
        Ok(())
    }

    pub(super) async fn take_snapshots(&self) {
        self.any_replica().await;
        for _ in 0..if self.plan.restores { SNAPSHOTS } else { 0 } {
            self.snapshots.borrow_mut().push(self.cluster.keyspace.lock().snapshot());
            sleep(Duration::from_millis(fastrand::u64(..3000))).await;
        }
    }

    pub(super) fn restored_keyspace(&self) -> Keyspace {
        let (keyspace, mut snapshots) = (self.cluster.keyspace.lock(), self.snapshots.take());
        snapshots.push(keyspace.snapshot());
        let any = || fastrand::choice(&snapshots).unwrap();
        let logs = (!one_in(4)).then(any);
        note(if logs.is_some() { "restores with logs" } else { "restores without logs" });
        keyspace.restored(any(), any(), logs)
    }
}
