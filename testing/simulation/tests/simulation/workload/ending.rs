//! The last checks, once the faults are over: of the survivors, and then of fresh replicas.

use std::time::Duration;

use keywell_history::{Event, Findings, Rule, check};
use tokio::time::sleep;

use super::{
    DEVICES, Verdict, World, insist,
    readers::{KINDS_OF_READ, Watcher},
};
use crate::{model::LATEST_WRITE, plan::Faults, replica::Replica};

fn verdict(findings: &Findings) -> Verdict {
    if findings.violations.is_empty() { Ok(()) } else { Err(findings.to_string()) }
}

impl World<'_> {
    /// Ends the faults, and waits for the writes that they delayed.
    pub(super) async fn calm_down(&self) {
        self.end_faults();
        for replica in self.living() {
            replica.finish_requests().await;
        }
        sleep(LATEST_WRITE).await;
    }

    async fn holdings(&self, replica: &Replica) -> Vec<Event> {
        let mut events = Vec::new();
        for device in 0..self.devices.get() {
            let count = insist(async || self.count(replica, device).await).await;
            events.push(Event::Holds { device, count });
        }
        events
    }

    /// Judges the history as if it ended with these events.
    fn judge(&self, mut last: Vec<Event>, has_bridge: bool) -> Findings {
        let keys = self.tally.get("keywell_burnt_keys_total") - self.burnt_before;
        last.extend([Event::Withheld { keys }, Event::End { has_bridge }]);
        check(self.observer.lock().history.iter().chain(&last))
    }

    /// Gives the bridge a minute to hear the truth.
    pub(super) async fn end_with_bridge(&self) -> Verdict {
        self.calm_down().await;
        for attempts_left in (0..30).rev() {
            let findings = self.judge(self.holdings(&self.any_replica().await).await, true);
            let may_heal = |it: &(Rule, _)| matches!(it.0, Rule::CountsConverge | Rule::Delivery);
            if attempts_left == 0 || !findings.violations.iter().any(may_heal) {
                verdict(&findings)?;
                break;
            }
            sleep(Duration::from_secs(2)).await;
        }
        let relay = insist(async || self.any_replica().await.relay).await;
        let set_aside = relay.control().list_set_aside(0, 10).await.unwrap();
        assert_eq!((set_aside.items.len(), set_aside.total_items), (1, 1), "{set_aside:?}");
        Ok(())
    }

    /// They know only what the database has. In the end they hand out every key that is left.
    pub(super) async fn end_with_fresh_replicas(
        &self,
        watchers: impl IntoIterator<Item = Watcher>,
    ) -> Verdict {
        for survivor in self.living() {
            self.read_everything(&survivor).await;
        }
        // Checkpoints must go on, even with a node down.
        insist(async || {
            let report = self.any_replica().await.store.report().await.ok()?;
            report.logs.iter().all(|log| log.entries_behind == 0).then_some(())
        })
        .await;
        // And then nobody may refuse writes any more.
        for survivor in self.living().iter().filter(|_| self.plan.has_bulk_load) {
            insist(async || self.claim(survivor, 0..DEVICES).await).await;
        }
        self.kill_all();
        let fresh = self.any_replica().await;
        self.check_totals(&fresh).await?;
        let mut last = self.holdings(&fresh).await;
        for mut watcher in watchers {
            insist(async || watcher.catch_up(&fresh).await).await;
            let Faults { history_loss, crash_rate, .. } = self.plan.faults;
            if watcher.was_lost && history_loss + crash_rate == 0.0 {
                return Err("FAILED\n  a reader needed a scan, though no entry was lost".into());
            }
            let count = |device| watcher.counts.get(&device).copied();
            let devices = 0..self.devices.get();
            last.extend(devices.map(|device| Event::Watched { device, count: count(device) }));
        }
        self.read_everything(&fresh).await;
        verdict(&self.judge(last, false))?;
        while insist(async || self.claim(&fresh, 0..DEVICES).await).await {}
        verdict(&self.judge(self.holdings(&fresh).await, false))
    }

    async fn read_everything(&self, replica: &Replica) {
        for kind in 0..KINDS_OF_READ {
            // A list covers a user's two devices, and a scan all.
            let step = [1, 1, 2, DEVICES as usize][kind as usize];
            for device in (0..DEVICES).step_by(step) {
                insist(async || self.read(replica, kind, device).await).await;
            }
        }
    }
}
