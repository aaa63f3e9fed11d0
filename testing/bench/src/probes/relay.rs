//! Transactions through a running keywell, with this as both the homeserver and the bridge.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use keywell_testkit::Received;
use parking_lot::Mutex;
use serde::Deserialize;
use tokio::{sync::Semaphore, time::timeout};

use super::homeserver::{Homeserver, PATIENCE};
use crate::rig::Replica;

/// Senders wait while so many are undelivered, so that a run ends soon after its time.
const WINDOW: u32 = 500;

struct Tally {
    /// Tells this run's transactions from an earlier one's.
    run: u32,
    window: Semaphore,
    heard: Mutex<Heard>,
}

#[derive(Default)]
struct Heard {
    last_target: String,
    /// How many of each sender's have come.
    counts: Vec<u64>,
    out_of_turn: u64,
}

#[derive(Deserialize)]
struct Marked {
    /// The run, the sender and its count.
    #[serde(rename = "org.example.mark")]
    mark: (u32, usize, u64),
}

#[derive(Deserialize)]
struct Transaction {
    events: Vec<Marked>,
}

/// Transactions delivered a second. Fails unless each came once, in its sender's order.
pub async fn run(replica: &Replica, in_flight: usize, duration: Duration) -> Result<f64> {
    // The last sender only warms up.
    let heard = Mutex::new(Heard { counts: vec![0; in_flight + 1], ..Heard::default() });
    let window = Semaphore::new(WINDOW as usize);
    let tally = &Arc::new(Tally { run: rand::random(), window, heard });
    let shared = tally.clone();
    let both_sides = Homeserver::start(replica, move |request| receive(&shared, request)).await?;
    let homeserver = &both_sides;
    tally.send(homeserver, in_flight, 0).await?;
    tally.await_all().await?;

    let started = Instant::now();
    let senders = (0..in_flight).map(|sender| async move {
        let mut count = 0;
        while started.elapsed() < duration {
            tally.send(homeserver, sender, count).await?;
            count += 1;
        }
        anyhow::Ok(count)
    });
    let sent = try_join_all(senders).await?;
    tally.await_all().await?;
    let seconds = started.elapsed().as_secs_f64();
    both_sides.stop().await;
    let heard = tally.heard.lock();
    ensure!(heard.out_of_turn == 0, "{} came twice or out of order", heard.out_of_turn);
    ensure!(heard.counts[..in_flight] == sent, "sent {sent:?}, and got {:?}", heard.counts);
    Ok(sent.iter().sum::<u64>() as f64 / seconds)
}

/// Like mautrix-go, it skips only a repeat of the last ID.
fn receive(tally: &Tally, Received { target, body, .. }: Received) {
    let mut heard = tally.heard.lock();
    let Ok(Transaction { events }) = serde_json::from_slice(&body) else { return };
    if std::mem::replace(&mut heard.last_target, target.clone()) == target {
        return;
    }
    for (_, sender, count) in events.into_iter().map(|it| it.mark).filter(|it| it.0 == tally.run) {
        match heard.counts.get_mut(sender) {
            Some(due) if *due == count => *due += 1,
            _ => heard.out_of_turn += 1,
        }
        tally.window.add_permits(1);
    }
}

impl Tally {
    async fn await_all(&self) -> Result<()> {
        let all = timeout(PATIENCE, self.window.acquire_many(WINDOW)).await;
        drop(all.context("transactions that were acknowledged didn't reach the bridge")??);
        Ok(())
    }

    /// An encrypted event and a room key, about 1 KB in all.
    async fn send(&self, homeserver: &Homeserver, sender: usize, count: u64) -> Result<()> {
        let room = timeout(PATIENCE, self.window.acquire()).await;
        room.context("nothing reaches the bridge")??.forget();
        let (run, text) = (self.run, "A".repeat(300));
        let id = format!("{run}-{sender}-{count}");
        let content = format!(
            r#""type":"m.room.encrypted","sender":"@ann:localhost","content":{{"ciphertext":"{text}"}}"#
        );
        let body = format!(
            r#"{{"events":[{{"org.example.mark":[{run},{sender},{count}],"event_id":"${id}","room_id":"!room:localhost",{content}}}],"de.sorunome.msc2409.to_device":[{{"to_user_id":"@_bridge_{sender}:localhost","to_device_id":"GHOST",{content}}}]}}"#
        );
        homeserver.put(&id, body).await
    }
}
