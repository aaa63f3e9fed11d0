//! Stores a transaction of the homeserver.

use keywell_domain::Rejection;
use serde::Deserialize;
use xxhash_rust::xxh3::Xxh3;

use super::{
    Relay,
    blob::Blob,
    body::{Body, is_about_keys},
    log::{Delivery, Entry, Queue},
    monitor, now_ms,
};
use crate::{Error, Result};

const MAX_ID_BYTES: usize = 255;

impl Relay {
    /// Returns once the transaction is durable, or is known to be a retry of one that is.
    /// Overload never sheds it: Synapse would drop its to-device messages.
    pub async fn accept(&self, id: &str, json: &str) -> Result<()> {
        self.keys.executor.epoch.check()?;
        let patience = self.keys.executor.settings.request_timeout;
        tokio::time::timeout(patience, self.store_unless_known(id, json))
            .await
            .map_err(|_| Error::TimedOut)?
    }

    async fn store_unless_known(&self, id: &str, json: &str) -> Result<()> {
        if id.len() > MAX_ID_BYTES {
            let problem = format!("A transaction ID may have at most {MAX_ID_BYTES} bytes");
            return Err(Rejection::TooLarge(problem).into());
        }
        let body = Body::parse(json.as_bytes()).map_err(|error| {
            Rejection::Malformed(format!("The transaction is not JSON: {error}"))
        })?;
        body.users_with_changed_devices()
            .for_each(|user_id| self.keys.suspect_deleted_devices(&user_id));
        let (events_digest, rest_digest) = digests(&body);
        // IDs start again when a homeserver is reset, and a retry comes with only its events.
        let is_same = |entry: &Entry| {
            (&*entry.homeserver_id, entry.events_digest) == (id, events_digest)
                && (rest_digest.is_none() || rest_digest == entry.rest_digest)
        };

        let _turn = self.appending.lock().await;
        let (mut queue, delivery) = tokio::try_join!(self.log.queue(), self.log.delivery())?;
        if queue.value.recent.iter().any(is_same) {
            monitor::count_received("duplicate");
            return Ok(());
        }
        if delivery.value.outbox.front().is_some_and(|frozen| frozen.id == id) {
            let problem = "keywell sent this itself: --bridge-url must be the bridge's address, not keywell's";
            return Err(Rejection::Malformed(problem.into()).into());
        }
        self.check_backlog(&queue.value, &delivery.value, json.len())?;
        let blob = Blob::write(&*self.log.store, json.as_bytes()).await?;
        let entry = Entry {
            number: 0,
            homeserver_id: id.into(),
            received_ms: now_ms(),
            events_digest,
            rest_digest,
            body: blob,
        };
        while !self.log.append(queue, entry.clone(), delivery.value.next).await? {
            queue = self.log.queue().await?;
            if queue.value.recent.iter().any(|known| known.body == blob) {
                break;
            }
            if queue.value.recent.iter().any(is_same) {
                monitor::count_received("duplicate");
                return blob.delete(&*self.log.store).await;
            }
        }
        monitor::count_received("stored");
        self.appended.notify_one();
        Ok(())
    }

    fn check_backlog(&self, queue: &Queue, delivery: &Delivery, more_bytes: usize) -> Result<()> {
        let transactions = queue.next.saturating_sub(delivery.next);
        let bytes = queue.total_bytes.saturating_sub(delivery.total_bytes) + more_bytes as u64;
        let flag = if transactions >= self.settings.max_backlog_transactions {
            "--max-backlog-transactions"
        } else if transactions > 0 && bytes > self.settings.max_backlog_bytes {
            "--max-backlog-bytes"
        } else {
            return Ok(());
        };
        monitor::count_received("refused");
        Err(Error::BacklogFull(flag))
    }
}

/// Of the events, by ID since their `age` changes between attempts, and of all else that it holds.
fn digests(body: &Body<'_>) -> (u64, Option<u64>) {
    #[derive(Deserialize)]
    struct Event {
        event_id: String,
    }
    let add = |digest: &mut Xxh3, text: &str| {
        digest.update(&(text.len() as u64).to_le_bytes());
        digest.update(text.as_bytes());
    };
    let (events, mut events_digest, mut rest_digest) = (body.list("events"), Xxh3::new(), None);
    for raw in &events {
        let event = serde_json::from_str::<Event>(raw.get());
        add(&mut events_digest, event.as_ref().map_or(raw.get(), |event| &event.event_id));
    }
    for (name, raw) in body.filled() {
        // A retry may carry fresher counts, which is no reason to deliver its events twice.
        if events.is_empty() || !(name == "events" || is_about_keys(name)) {
            add(rest_digest.get_or_insert_with(Xxh3::new), raw.get());
        }
    }
    (events_digest.digest(), rest_digest.map(|digest| digest.digest()))
}
