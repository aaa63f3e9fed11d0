//! The count of rows from before the logs, and the totals that it must end in.

use keywell_store::{Counting, Scope, Totals};

use super::{Verdict, World, insist, name};
use crate::{model::pause, replica::Replica};

impl World<'_> {
    /// Never returns.
    pub(super) async fn play_counter(&self, longest_pause_ms: u64) {
        loop {
            pause(longest_pause_ms).await;
            let replica = self.any_replica().await;
            replica.call(replica.store.count_more()).await;
        }
    }

    pub(super) async fn check_totals(&self, replica: &Replica) -> Verdict {
        let store = &replica.store;
        // Only one of them counts.
        insist(async || {
            self.any_replica()
                .await
                .store
                .count_more()
                .await
                .ok()
                .filter(|it| *it == Counting::Done)
        })
        .await;
        let census = insist(async || store.census().await.ok()).await;
        let mut counted = Totals::default();
        for device in (0..self.devices.get()).map(name) {
            let load =
                async || store.load(std::slice::from_ref(&device), Scope::Head).await.pop()?.ok();
            insist(load).await.inspect(|cells| counted.replace(None, &cells.head));
        }
        match census.is_exact && census.totals == counted {
            true => Ok(()),
            false => Err(format!(
                "FAILED\n  the totals are {census:?}, and the devices have {counted:?}"
            )),
        }
    }
}
