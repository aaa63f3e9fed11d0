//! What an operator can see of the transactions that wait, and the one way to drop one.

use bytes::Bytes;
use keywell_domain::DeviceRef;
use keywell_store::Races;
use serde::de::IgnoredAny;

use crate::{
    Error, RelayControl, Result,
    json::body::{Body, COUNT_NAMES, is_about_keys},
    queue::{
        Queue,
        aside::{self, Aside},
        front::Frozen,
        transaction::Transaction,
    },
};

const QUEUED_PREFIX: &str = "queued-";

#[derive(Clone, Debug, Default)]
pub struct WaitingTransaction {
    /// The ID that the bridge sees, or `queued-<n>` until its turn comes.
    pub id: String,
    /// The homeserver's ID, unless it holds only counts.
    pub homeserver_id: Option<String>,
    /// When keywell got or made it, in milliseconds since 1970.
    pub received_ms: u64,
    pub bytes: usize,
    pub failing_since_ms: Option<u64>,
    /// Whether the bridge answered the failed attempts.
    pub refused: bool,
    pub error: Option<String>,
}

#[derive(Clone, Debug)]
pub struct Backlog {
    pub transactions: u64,
    pub bytes: u64,
    /// The front of the queue, in order of delivery.
    pub first: Vec<WaitingTransaction>,
}

impl Queue {
    pub async fn backlog(&self, limit: usize) -> Result<Backlog> {
        let mut front = self.front().await?.value;
        self.catch_up(&mut front).await?;
        let end = self.end().await?.value;
        let mut first: Vec<_> = front.frozen().map(describe_frozen).collect();
        if let Some((oldest, failure)) = first.first_mut().zip(front.failure.take()) {
            (oldest.failing_since_ms, oldest.error) =
                (Some(failure.since_ms), Some(failure.message));
            oldest.refused = failure.status.is_some();
        }
        let mut number = front.next_unfrozen();
        while first.len() < limit && number < end.next {
            let entries = match self.entries_from(&end, number).await {
                // Delivered and deleted since the first read, or to be set aside in its turn.
                Err(Error::Damaged(_)) => break,
                entries => entries?,
            };
            number += entries.len() as u64;
            first.extend(entries.into_iter().map(describe_queued));
        }
        first.truncate(limit);
        Ok(Backlog {
            transactions: end.next.saturating_sub(front.next),
            bytes: end.total_bytes.saturating_sub(front.total_bytes),
            first,
        })
    }
}

impl RelayControl {
    pub async fn backlog(&self, limit: usize) -> Result<Backlog> {
        self.queue.backlog(limit).await
    }

    /// Whether this replica or another sends transactions to a bridge.
    pub async fn is_delivering(&self) -> Result<bool> {
        Ok(self.has_bridge || self.queue.store.has_lease_holder().await?)
    }

    /// The body of a transaction that waits, or is set aside.
    pub async fn transaction_body(&self, id: &str) -> Result<Bytes> {
        let queue = &self.queue;
        if let Some(number) = aside::number_of(id)
            && let Some((_, body)) = Aside(&*queue.store).item(number).await?
        {
            return Ok(body);
        }
        let front = queue.front().await?.value;
        if let Some((frozen, _)) = front.frozen().find(|(frozen, _)| frozen.id == id) {
            return frozen.body.read(&*queue.store).await;
        }
        let number = id.strip_prefix(QUEUED_PREFIX).and_then(|number| number.parse().ok());
        if let Some(number) = number.filter(|number| *number >= front.next)
            && let Some(entry) =
                queue.entries_from(&queue.end().await?.value, number).await?.first()
        {
            return entry.body.read(&*queue.store).await;
        }
        Err(Error::NotFound(format!(
            "No transaction waits or is set aside as {id:?}: see `keywell transactions list`"
        )))
    }

    /// Drops the transaction that is being delivered, if it is `id`. Returns true if it held
    /// nothing but counts, which the bridge then lacks until a resync.
    pub async fn skip_transaction(&self, id: &str) -> Result<bool> {
        let queue = &self.queue;
        let (mut skipped, mut races) = (None, Races::default());
        loop {
            let mut front = queue.front().await?;
            queue.catch_up(&mut front.value).await?;
            match front.value.outbox.front().filter(|first| first.id == id) {
                Some(first) => {
                    skipped = Some(first.body.read(&*queue.store).await.unwrap_or_default())
                }
                None if skipped.is_some() => break,
                None => {
                    let problem = format!(
                        "{id:?} is not the first waiting transaction, and only that can be skipped"
                    );
                    return Err(Error::NotFound(problem));
                }
            }
            front.value.replace_first(Vec::new());
            if front.write(&*queue.store).await? {
                break;
            }
            races.lost().await?;
        }
        tracing::warn!(transaction = id, "skipped at an operator's request");
        queue.mark_ping().await?;
        let skipped = skipped.unwrap_or_default();
        let body = Body::parse(&skipped).unwrap_or_default();
        let only_counts = body.filled().all(|(name, _)| is_about_keys(name));
        if !only_counts {
            self.announce_counts_again(&body).await?;
        }
        Ok(only_counts)
    }

    /// Counts that rode along with a skipped payload were not what the bridge refused.
    async fn announce_counts_again(&self, body: &Body<'_>) -> Result<()> {
        let named = body.by_device::<IgnoredAny>(&COUNT_NAMES);
        let named =
            named.iter().flat_map(|(user, devices)| devices.keys().map(move |id| (user, id)));
        let named: Vec<_> = named
            .filter_map(|(user, id)| DeviceRef::new(user, id, self.keys.limits()).ok())
            .collect();
        self.keys.count_feed().announce(&named).await
    }
}

fn describe_frozen((frozen, source): (&Frozen, Option<&Transaction>)) -> WaitingTransaction {
    WaitingTransaction {
        id: frozen.id.clone(),
        homeserver_id: source.map(|entry| entry.homeserver_id.clone()),
        received_ms: source.map_or(frozen.frozen_ms, |entry| entry.received_ms),
        bytes: frozen.body.len(),
        ..WaitingTransaction::default()
    }
}

fn describe_queued(entry: Transaction) -> WaitingTransaction {
    WaitingTransaction {
        id: format!("{QUEUED_PREFIX}{}", entry.number),
        homeserver_id: Some(entry.homeserver_id),
        received_ms: entry.received_ms,
        bytes: entry.body.len(),
        ..WaitingTransaction::default()
    }
}
