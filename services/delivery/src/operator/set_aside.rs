//! What an operator can do with the items that are set aside.

use std::sync::Arc;

use keywell_domain::Rejection;

use crate::{
    Error, RelayControl, Result,
    json::{body::Body, letters, unencodable},
    queue::aside::{self, Aside},
    workers::FROM_MAILBOX,
};

/// Something that the bridge couldn't take, or that was found damaged.
#[derive(Clone, Debug)]
pub struct SetAsideItem {
    /// `aside-<n>`.
    pub id: String,
    /// The ID of the homeserver's transaction that it came in, if it is known.
    pub homeserver_id: Option<String>,
    pub set_aside_ms: u64,
    pub bytes: usize,
    /// The bridge's answer, or the damage.
    pub reason: String,
}

/// Some of what is set aside, oldest first.
#[derive(Clone, Debug)]
pub struct SetAsidePage {
    pub items: Vec<SetAsideItem>,
    pub next: Option<u64>,
    /// A number above that of every item so far.
    pub end: u64,
    pub total_items: u64,
    pub total_bytes: u64,
}

impl RelayControl {
    pub async fn list_set_aside(&self, from: u64, limit: usize) -> Result<SetAsidePage> {
        let aside = Aside(&*self.queue.store);
        let index = aside.index().await?.value;
        let (items, next) = aside.list(from, limit).await?;
        let items = items.into_iter().map(|(number, item)| SetAsideItem {
            id: aside::id_of(number),
            homeserver_id: item.label.homeserver_id,
            set_aside_ms: item.set_aside_ms,
            bytes: item.body.len(),
            reason: item.label.reason,
        });
        Ok(SetAsidePage {
            items: items.collect(),
            next,
            end: index.next,
            total_items: index.items,
            total_bytes: index.bytes,
        })
    }

    /// Moves an item to the end of the queue, or of the mailbox if it came from there. If it is set
    /// aside again, that is under a new ID.
    pub async fn retry_set_aside(&self, id: &str) -> Result<()> {
        let (queue, number) = (&self.queue, number_of(id)?);
        let (label, json) =
            Aside(&*queue.store).item(number).await?.ok_or_else(|| not_set_aside(id))?;
        let body = Body::parse(&json).map_err(|_| {
            Rejection::Malformed(format!("{id} is damaged, so it can only be shown or dropped"))
        })?;
        // Queued first, under an ID by which a second try is known, so a crash loses nothing.
        if label.origin.starts_with(FROM_MAILBOX)
            && let Some(sorted) = letters::take_out(&body).map_err(unencodable)?
        {
            self.mailbox.store(id, sorted.letters, Arc::new(())).await?;
        } else {
            self.requeue(id.into(), String::from_utf8_lossy(&json).into()).await?;
        }
        Aside(&*queue.store).remove(&[number]).await?;
        queue.mark_ping().await
    }

    /// Deletes items for good, and returns the IDs of those that there were.
    pub async fn drop_set_aside(&self, ids: &[String]) -> Result<Vec<String>> {
        let queue = &self.queue;
        let numbers: Vec<_> = ids.iter().map(|id| number_of(id)).collect::<Result<_>>()?;
        let dropped = Aside(&*queue.store).remove(&numbers).await?;
        let dropped = Vec::from_iter(dropped.into_iter().map(aside::id_of));
        tracing::warn!(ids = ?dropped, "dropped at an operator's request");
        queue.mark_ping().await.map(|()| dropped)
    }
}

fn number_of(id: &str) -> Result<u64> {
    aside::number_of(id).ok_or_else(|| not_set_aside(id))
}

fn not_set_aside(id: &str) -> Error {
    Error::NotFound(format!("Nothing is set aside as {id:?}: see `keywell transactions list`"))
}
