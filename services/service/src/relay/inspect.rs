//! What an operator can see of the transactions that wait, and the one way to drop one.

use bytes::Bytes;
use keywell_domain::DeviceRef;
use serde::de::IgnoredAny;

use super::{
    RelayControl,
    aside::{self, Aside},
    body::{Body, COUNT_NAMES, is_about_keys},
    delivery::Frozen,
    entry::Entry,
    log::Log,
};
use crate::{Error, Result, shared::skip_damaged};

const QUEUED_PREFIX: &str = "queued-";

/// A transaction that the bridge doesn't have yet.
#[derive(Clone, Debug, Default)]
pub struct WaitingTransaction {
    /// The ID that the bridge sees, or `queued-<n>` until its turn comes.
    pub id: String,
    /// The homeserver's ID, unless it holds only counts.
    pub homeserver_id: Option<String>,
    /// When keywell got or made it, in milliseconds since 1970.
    pub received_ms: u64,
    /// The size of its body.
    pub bytes: usize,
    /// Since when attempts have failed.
    pub failing_since_ms: Option<u64>,
    /// Whether the bridge answered them.
    pub refused: bool,
    /// Why they failed.
    pub error: Option<String>,
}

/// The undelivered part of the log.
#[derive(Clone, Debug)]
pub struct Backlog {
    /// The homeserver's transactions in it.
    pub transactions: u64,
    /// Their size.
    pub bytes: u64,
    /// Its front, in order of delivery.
    pub first: Vec<WaitingTransaction>,
}

impl Log {
    pub async fn backlog(&self, limit: usize) -> Result<Backlog> {
        let mut delivery = self.delivery().await?.value;
        self.catch_up(&mut delivery).await?;
        let queue = self.queue().await?.value;
        let mut first: Vec<_> = delivery.frozen().map(describe_frozen).collect();
        if let Some((front, failure)) = first.first_mut().zip(delivery.failure.take()) {
            (front.failing_since_ms, front.error) = (Some(failure.since_ms), Some(failure.message));
            front.refused = failure.status.is_some();
        }
        let mut number = delivery.next_unfrozen();
        while first.len() < limit && number < queue.next {
            let entries = match self.entries_from(&queue, number).await {
                // Delivered and deleted since the first read, or to be set aside in its turn.
                Err(Error::Damaged(_)) => break,
                entries => entries?,
            };
            number += entries.len() as u64;
            first.extend(entries.into_iter().map(describe_queued));
        }
        first.truncate(limit);
        Ok(Backlog {
            transactions: queue.next.saturating_sub(delivery.next),
            bytes: queue.total_bytes.saturating_sub(delivery.total_bytes),
            first,
        })
    }
}

impl RelayControl {
    /// The size of the backlog, and its first `limit` transactions.
    pub async fn backlog(&self, limit: usize) -> Result<Backlog> {
        self.log.backlog(limit).await
    }

    /// Whether this replica or another sends transactions to a bridge.
    pub async fn is_delivering(&self) -> Result<bool> {
        Ok(self.has_bridge || super::lease::Lease::has_holder(&*self.log.store).await?)
    }

    /// The body of a transaction that waits, or is set aside.
    pub async fn transaction_body(&self, id: &str) -> Result<Bytes> {
        let log = &self.log;
        if let Some(number) = aside::number_of(id)
            && let Some((_, body)) = Aside(&*log.store).item(number).await?
        {
            return Ok(body);
        }
        let delivery = log.delivery().await?.value;
        if let Some((frozen, _)) = delivery.frozen().find(|(frozen, _)| frozen.id == id) {
            return frozen.body.read(&*log.store).await;
        }
        let number = id.strip_prefix(QUEUED_PREFIX).and_then(|number| number.parse().ok());
        if let Some(number) = number.filter(|number| *number >= delivery.next)
            && let Some(entry) = log.entries_from(&log.queue().await?.value, number).await?.first()
        {
            return entry.body.read(&*log.store).await;
        }
        Err(Error::NotFound(format!(
            "No transaction waits or is set aside as {id:?}: see `keywell transactions list`"
        )))
    }

    /// Drops the transaction that is being delivered, if it is `id`. Returns true if it held
    /// nothing but counts, which the bridge then lacks until a resync.
    pub async fn skip_transaction(&self, id: &str) -> Result<bool> {
        let log = &self.log;
        let mut skipped = None;
        loop {
            let mut delivery = log.delivery().await?;
            log.catch_up(&mut delivery.value).await?;
            match delivery.value.outbox.front().filter(|front| front.id == id) {
                Some(front) => {
                    skipped = Some(front.body.read(&*log.store).await.unwrap_or_default())
                }
                None if skipped.is_some() => break,
                None => {
                    let problem = format!(
                        "{id:?} is not the first waiting transaction, and only that can be skipped"
                    );
                    return Err(Error::NotFound(problem));
                }
            }
            delivery.value.replace_first(Vec::new());
            if delivery.write(&*log.store).await? {
                break;
            }
        }
        tracing::warn!(transaction = id, "skipped at an operator's request");
        log.mark_ping().await?;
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
        let (mut held, mut touches) = (Vec::new(), Vec::new());
        for (device, head) in named.iter().zip(self.keys.heads(&named).await) {
            if let Some(head) = skip_damaged(device, head)?.flatten() {
                held.push(device.clone());
                touches.push(head.revision() + 1);
            }
        }
        let mut touched = held.iter().zip(self.keys.touch_unshed(&held, touches).await);
        touched.try_for_each(|(device, touched)| skip_damaged(device, touched).map(drop))
    }
}

fn describe_frozen((frozen, source): (&Frozen, Option<&Entry>)) -> WaitingTransaction {
    WaitingTransaction {
        id: frozen.id.clone(),
        homeserver_id: source.map(|entry| entry.homeserver_id.clone()),
        received_ms: source.map_or(frozen.frozen_ms, |entry| entry.received_ms),
        bytes: frozen.body.len(),
        ..WaitingTransaction::default()
    }
}

fn describe_queued(entry: Entry) -> WaitingTransaction {
    WaitingTransaction {
        id: format!("{QUEUED_PREFIX}{}", entry.number),
        homeserver_id: Some(entry.homeserver_id),
        received_ms: entry.received_ms,
        bytes: entry.body.len(),
        ..WaitingTransaction::default()
    }
}
