//! One process at a time on the real embedded store. Its threads keep a seed from replaying.

use std::{fs, process::Command, sync::Arc};

use keywell_store::{Upkeep, embedded::EmbeddedStore};

use super::World;
use crate::{model::Process, plan::pick, replica::Replica};

/// With the first, a device leaves the cache for the index at every checkpoint.
const CACHE_BYTES: [usize; 3] = [16 << 10, 16 << 10, 1 << 20];

impl World<'_> {
    pub(super) async fn supervise_embedded(&self) {
        let scratch = tempfile::tempdir().unwrap();
        for life in 0.. {
            let [folder, next] = [life, life + 1].map(|it| scratch.path().join(it.to_string()));
            let store = Arc::new(EmbeddedStore::open(&folder, pick(&CACHE_BYTES)).unwrap());
            let process = Process::new(&self.cluster);
            let mut replica = Replica::start_on(&process, store.clone(), 0).await;
            replica.start_relay(self.observer, self.plan.has_workers);
            self.processes.replace(vec![process.clone()]);
            self.replicas.borrow_mut().push(replica);
            process.death.cancelled().await;
            // Its tasks live on, and with them the lock on the folder.
            store.close().await;
            assert!(
                Command::new("cp").arg("-R").args([&folder, &next]).status().unwrap().success()
            );
            fs::remove_file(next.join("home")).unwrap();
        }
    }
}
