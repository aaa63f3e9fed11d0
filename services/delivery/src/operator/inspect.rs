//! What an operator can see of the transactions that wait, and the one way to drop one.

use bytes::Bytes;
use keywell_domain::DeviceRef;
use keywell_store::Races;
use serde::de::IgnoredAny;

use crate::{
    Error, RelayControl, Result, aside, backlog,
    courier::body,
    front::{FRONT, Frozen},
    json::body::{Body, COUNT_NAMES, CountFields, is_about_keys},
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
    /// When the bridge last took one.
    pub taken_ms: Option<u64>,
}

impl RelayControl {
    pub async fn backlog(&self, limit: usize) -> Result<Backlog> {
        let front = FRONT.get(&*self.store).await?;
        let (transactions, bytes) = self.backlog.count_from(front.next).await?;
        let (mut first, mut from) = (Vec::new(), front.next);
        if let Some(frozen) = &front.frozen {
            let source = self.source_of(frozen).await?.unwrap_or_default();
            from = frozen.work.numbers().filter(|it| it.start <= from).map_or(from, |it| it.end);
            first.push(WaitingTransaction {
                id: frozen.id.clone(),
                homeserver_id: source.homeserver_id,
                received_ms: source.received_ms.unwrap_or(frozen.frozen_ms),
                bytes: frozen.bytes,
                ..WaitingTransaction::default()
            });
        }
        while first.len() < limit {
            let slice = self.backlog.read(from).await?;
            first.extend(slice.iter().map(|item| WaitingTransaction {
                id: format!("{QUEUED_PREFIX}{}", item.number),
                homeserver_id: backlog::homeserver_id(item),
                received_ms: item.at_ms,
                bytes: item.body.len(),
                ..WaitingTransaction::default()
            }));
            if slice.is_last {
                break;
            }
            from = slice.end;
        }
        first.truncate(limit);
        if let Some((oldest, failure)) = first.first_mut().zip(front.failure) {
            (oldest.failing_since_ms, oldest.error) =
                (Some(failure.since_ms), Some(failure.message));
            oldest.refused = failure.status.is_some();
        }
        Ok(Backlog { transactions, bytes, first, taken_ms: front.taken_ms })
    }

    /// Whether this replica or another sends transactions to a bridge.
    pub async fn is_delivering(&self) -> Result<bool> {
        Ok(self.has_bridge || self.store.has_lease_holder().await?)
    }

    /// The body of a transaction that waits, or is set aside.
    pub async fn transaction_body(&self, id: &str) -> Result<Bytes> {
        let found = match aside::number_of(id) {
            Some(number) => self.set_aside.item(number).await?.map(|item| item.body),
            None => self.waiting_body(id).await?,
        };
        found.ok_or_else(|| {
            Error::NotFound(format!(
                "No transaction waits or is set aside as {id:?}: see `keywell transactions list`"
            ))
        })
    }

    async fn waiting_body(&self, id: &str) -> Result<Option<Bytes>> {
        let front = FRONT.get(&*self.store).await?;
        if let Some(frozen) = front.frozen.as_ref().filter(|frozen| frozen.id == id) {
            return self.frozen_body(frozen).await;
        }
        let number = id.strip_prefix(QUEUED_PREFIX).and_then(|number| number.parse().ok());
        let Some(number) = number.filter(|number| *number >= front.next) else { return Ok(None) };
        Ok(self.backlog.item(number).await?.map(|item| item.body))
    }

    /// With its figures under both spellings.
    async fn frozen_body(&self, frozen: &Frozen) -> Result<Option<Bytes>> {
        let figures = frozen.figures.clone().unwrap_or_else(|| ["{}".into(), "{}".into()]);
        let source = self.source_of(frozen).await?;
        source.map(|source| body::join(source.bodies()?, &figures, CountFields::Both)).transpose()
    }

    /// Drops the transaction that is being delivered, if it is `id`. Returns true if it held
    /// nothing but counts, which the bridge then lacks until a resync.
    pub async fn skip_transaction(&self, id: &str) -> Result<bool> {
        let (mut skipped, mut races) = (None, Races::default());
        loop {
            let mut front = FRONT.read(&*self.store).await?;
            match front.value.frozen.as_ref().filter(|frozen| frozen.id == id) {
                Some(frozen) => skipped = Some(self.frozen_body(frozen).await?.unwrap_or_default()),
                None if skipped.is_some() => break,
                None => {
                    let problem = format!(
                        "{id:?} is not the first waiting transaction, and only that can be skipped"
                    );
                    return Err(Error::NotFound(problem));
                }
            }
            front.value.finish();
            front.value.failure = None;
            if front.write(&*self.store).await? {
                self.front.note(&front.value);
                break;
            }
            races.lost().await?;
        }
        tracing::warn!(transaction = id, "skipped at an operator's request");
        self.mark_ping().await?;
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
