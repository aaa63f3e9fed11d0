//! To-device messages, and workers that take shards from each other and leave some unacknowledged.

use std::{collections::BTreeSet, num::NonZeroU32, time::Duration};

use keywell_delivery::Worker;
use keywell_store::Shard;
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use super::{Verdict, World, beside, insist};
use crate::{
    model::pause,
    plan::{one_in, pick},
    tally::note,
};

const USERS: u64 = 3;
const TRANSACTIONS: u64 = 8;
const MESSAGES_EACH: u64 = 3;

/// Messages by their numbers, which rise in the order of sending.
#[derive(Default)]
pub struct Ledger {
    received: BTreeSet<u64>,
    acknowledged: BTreeSet<u64>,
    problem: Option<String>,
}

fn recipient(number: u64) -> String {
    format!("@w{}:hs", number % USERS)
}

impl World<'_> {
    pub(super) async fn send_messages(&self) {
        for id in 0..if self.plan.has_workers { TRANSACTIONS } else { 0 } {
            // Three of the long ones make a page.
            let padding = "x".repeat(pick(&[0, 0, 23_000]));
            let message = |n| json!({"to_user_id": recipient(n), "n": n, "padding": padding});
            let messages = (id * MESSAGES_EACH..(id + 1) * MESSAGES_EACH).map(message);
            let body = json!({"to_device": Vec::from_iter(messages)}).to_string();
            pause(800).await;
            insist(async || {
                let replica = self.any_replica().await;
                replica.call(replica.relay.as_ref()?.accept(format!("m{id}"), body.clone())).await
            })
            .await;
        }
    }

    pub(super) async fn play_workers(&self) {
        if !self.plan.has_workers {
            return;
        }
        loop {
            pause(2000).await;
            let count = NonZeroU32::new(fastrand::u32(1..=4)).unwrap();
            let work = self.work(Shard::of(fastrand::u64(..), count), true);
            timeout(Duration::from_millis(fastrand::u64(..5000)), work).await.ok();
        }
    }

    /// One stream, until it fails or is taken over. Any replica gets its acknowledgements.
    async fn work(&self, shard: Shard, is_careless: bool) -> Option<()> {
        let (replica, done) = (self.any_replica().await, self.mail.borrow().acknowledged.clone());
        let mailbox = replica.relay.as_ref()?.control().mailbox();
        let (mut receiver, mut last) =
            (replica.call(mailbox.receiver(shard, Worker::default())).await?, None);
        loop {
            let answer = replica.call(receiver.next()).await?;
            let number =
                |json: &String| serde_json::from_str::<Value>(json).unwrap()["n"].as_u64().unwrap();
            let numbers = Vec::from_iter(answer.messages.iter().map(number));
            for &number in &numbers {
                let mut mail = self.mail.borrow_mut();
                let faults = [
                    (!shard.has(&recipient(number)), "came to another shard"),
                    (last.replace(number) >= Some(number), "came twice, or out of order"),
                    (done.contains(&number), "came again after its acknowledgement"),
                    (
                        number >= USERS && !mail.received.contains(&(number - USERS)),
                        "overtook another",
                    ),
                ];
                if let Some((_, fault)) = faults.iter().find(|(is_so, _)| *is_so) {
                    mail.problem.get_or_insert(format!("FAILED\n  message {number} {fault}"));
                }
                note(if mail.received.insert(number) {
                    "messages"
                } else {
                    "messages that came again"
                });
            }
            let other = self.any_replica().await;
            if let Some(relay) = other.relay.as_ref().filter(|_| !(is_careless && one_in(4)))
                && other
                    .call(relay.control().mailbox().acknowledge(&answer.receipt))
                    .await
                    .is_some()
            {
                self.mail.borrow_mut().acknowledged.extend(numbers);
            } else if !is_careless {
                // Only a new stream brings them again.
                return None;
            }
        }
    }

    /// It gets every message that is left, and then the queue is empty.
    pub(super) async fn end_with_one_worker(&self) -> Verdict {
        if !self.plan.has_workers {
            return Ok(());
        }
        let emptied = insist(async || {
            sleep(Duration::from_secs(1)).await;
            let mailbox = self.any_replica().await.relay?.control().mailbox();
            (mailbox.summary().await.ok()?.messages == 0).then_some(())
        });
        beside(emptied, insist(async || self.work(Shard::ALL, false).await)).await;
        let mail = self.mail.take();
        let lost = (0..TRANSACTIONS * MESSAGES_EACH).find(|it| !mail.received.contains(it));
        let lost = lost.map(|number| format!("FAILED\n  message {number} was lost"));
        mail.problem.or(lost).map_or(Ok(()), Err)
    }
}
