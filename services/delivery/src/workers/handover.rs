//! Looks after the mailbox, and gives its messages to the bridge once it is off.

use std::time::Duration;

use keywell_store::Shard;
use tokio::time::{Instant, sleep};

use super::{monitor, upkeep::Upkeep};
use crate::{Relay, Result, UPKEEP_ROUND, backlog, json::letters::put_back, note_store_failure};

/// With the mailbox off and empty, only a replica with another setting can fill it.
const IDLE_ROUND: Duration = Duration::from_secs(5);
const PATIENCE_AT_START: Duration = Duration::from_secs(3);

impl Relay {
    /// With the mailbox off, puts what waits there into the queue, ahead of any newer message.
    /// What is left after a few seconds follows later.
    pub async fn take_back_messages(&self) {
        if let Ok(_upgraded) = self.control.context.upgrade.try_read()
            && let Err(error) = self.hand_over(PATIENCE_AT_START).await
        {
            note_store_failure(&error);
        }
    }

    /// Never returns.
    pub(crate) async fn tend_mailbox(&self) {
        let (mailbox, mut upkeep) = (&self.control.mailbox, Upkeep::default());
        loop {
            let round = async {
                let is_in_use = upkeep.round(mailbox).await?;
                self.hand_over(UPKEEP_ROUND * 4).await.map(|()| is_in_use)
            };
            let is_in_use = round.await.inspect_err(|error| note_store_failure(error)) != Ok(false);
            sleep(if is_in_use || mailbox.is_on() { UPKEEP_ROUND } else { IDLE_ROUND }).await;
        }
    }

    async fn hand_over(&self, time: Duration) -> Result<()> {
        let (mailbox, until) = (&self.control.mailbox, Instant::now() + time);
        while !mailbox.is_on()
            && Instant::now() < until
            && mailbox.queue.head.recent().await?.value.load().items > 0
        {
            let acks = &mailbox.acks.recent().await?.value;
            let slice = mailbox.queue.next_items(acks.until(Shard::ALL)).await?;
            let Some(last) = slice.last() else { break };
            let letters = Vec::from_iter(slice.iter().filter(|it| !acks.has(it)).cloned());
            if let Some(first) = letters.first() {
                // A second try is known by this.
                let id = format!("messages-{}-{}", first.number, last.number + 1);
                let body = put_back(&letters).into();
                self.control.backlog.append(backlog::own_transaction(&id, &id, body)).await?;
            }
            mailbox.acknowledge_all_before(last.number + 1).await?;
            monitor::count("to_bridge", letters.len());
        }
        Ok(())
    }
}
