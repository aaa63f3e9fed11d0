//! To-device messages through a running keywell, to the bridge or to workers.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use futures_util::future::{join_all, try_join_all};
use keywell_client::{Client, Shard};
use keywell_testkit::{AS_TOKEN, Received};
use parking_lot::Mutex;
use serde::Deserialize;
use tokio::{sync::Semaphore, time::timeout};

use super::homeserver::{Homeserver, PATIENCE};
use crate::rig::Replica;

/// Of about 600 bytes, in a transaction.
const MESSAGES: u32 = 20;
const USERS_A_SENDER: usize = 64;
/// Senders wait while so many are undelivered, so that a run ends soon after its time.
const WINDOW: u32 = 500 * MESSAGES;

/// Who sends, and who listens. With no workers, the bridge does.
#[derive(Clone, Copy)]
pub struct Run {
    pub workers: u32,
    pub in_flight: usize,
    pub duration: Duration,
    /// In each transaction. The bridge gets those either way.
    pub events: usize,
}

struct Tally {
    /// Tells this run's messages from an earlier one's.
    run: u32,
    window: Semaphore,
    /// How many have come for each user, and how many out of turn.
    counts: Mutex<(Vec<u64>, u64)>,
}

#[derive(Deserialize)]
struct Message {
    /// The run, the user and their count.
    #[serde(rename = "org.example.mark")]
    mark: (u32, usize, u64),
}

#[derive(Deserialize)]
struct Transaction {
    #[serde(rename = "de.sorunome.msc2409.to_device")]
    messages: Vec<Message>,
}

impl Tally {
    fn note(&self, Message { mark: (run, user, count) }: Message) {
        if run == self.run {
            let (counts, out_of_turn) = &mut *self.counts.lock();
            match counts.get_mut(user) {
                Some(due) if *due == count => *due += 1,
                _ => *out_of_turn += 1,
            }
            self.window.add_permits(1);
        }
    }

    async fn reserve(&self, messages: u32) -> Result<()> {
        let room = timeout(PATIENCE, self.window.acquire_many(messages)).await;
        room.context("messages that were acknowledged didn't arrive")??.forget();
        Ok(())
    }
}

fn hear(tally: &Tally, Received { body, .. }: Received) {
    if let Ok(Transaction { messages }) = serde_json::from_slice(&body) {
        messages.into_iter().for_each(|message| tally.note(message));
    }
}

impl Run {
    /// Messages received a second, and in all. Fails unless each came once, in its user's order.
    pub async fn run(self, replica: &Replica) -> Result<(f64, u64)> {
        let counts = Mutex::new((vec![0; self.in_flight * USERS_A_SENDER], 0));
        let tally = Arc::new(Tally {
            run: rand::random(),
            window: Semaphore::new(WINDOW as usize),
            counts,
        });
        let shared = tally.clone();
        let homeserver = Homeserver::start(replica, move |request| hear(&shared, request)).await?;
        let url = &replica.server.grpc.url;
        let workers = join_all((0..self.workers).map(|index| self.work(url, index, &tally)));

        let started = Instant::now();
        let senders = (0..self.in_flight).map(|sender| self.send(&homeserver, sender, &tally));
        let sending = async {
            let sent: u64 = try_join_all(senders).await?.into_iter().sum();
            tally.reserve(WINDOW).await.map(|()| sent)
        };
        let sent = tokio::select! {
            sent = sending => sent?,
            ended = workers, if self.workers > 0 => bail!("the workers ended: {ended:?}"),
        };
        let rate = sent as f64 / started.elapsed().as_secs_f64();
        homeserver.stop().await;
        let out_of_turn = tally.counts.lock().1;
        ensure!(out_of_turn == 0, "{out_of_turn} came twice or out of order");
        Ok((rate, sent))
    }

    async fn work(&self, url: &str, index: u32, tally: &Tally) -> Result<()> {
        let client = Client::new(url, AS_TOKEN)?;
        let receiving =
            client.receive_messages(Shard::new(index, self.workers)?, async |messages| {
                for message in messages {
                    tally.note(serde_json::from_str(&message.json)?);
                }
                Ok(())
            });
        let Err(error) = receiving.await;
        Err(error.into())
    }

    /// Says how many it sent.
    async fn send(&self, homeserver: &Homeserver, sender: usize, tally: &Tally) -> Result<u64> {
        let (started, run, text, mut sent) = (Instant::now(), tally.run, "A".repeat(400), 0);
        while started.elapsed() < self.duration {
            tally.reserve(MESSAGES).await?;
            let messages = (sent..sent + MESSAGES as usize).map(|number| {
                let (user, count) = (sender * USERS_A_SENDER + number % USERS_A_SENDER, number / USERS_A_SENDER);
                format!(
                    r#"{{"org.example.mark":[{run},{user},{count}],"to_user_id":"@_bridge_{user}:localhost","to_device_id":"GHOST","type":"m.room.encrypted","sender":"@ann:localhost","content":{{"ciphertext":"{text}"}}}}"#
                )
            });
            let messages = Vec::from_iter(messages).join(",");
            let id = format!("{run}-{sender}-{sent}");
            let events = (0..self.events).map(|event| format!(r#"{{"event_id":"${id}-{event}"}}"#));
            let events = Vec::from_iter(events).join(",");
            let body =
                format!(r#"{{"events":[{events}],"de.sorunome.msc2409.to_device":[{messages}]}}"#);
            homeserver.put(&id, body).await?;
            sent += MESSAGES as usize;
        }
        Ok(sent as u64)
    }
}
