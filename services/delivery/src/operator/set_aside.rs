//! What an operator can do with the items that are set aside.

use std::sync::Arc;

use keywell_domain::Rejection;

use crate::{
    Error, RelayControl, Result,
    aside::{self, Fate, Label},
    backlog,
    json::{body::Body, letters, unencodable},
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
        let (head, mut items, mut next) =
            (self.set_aside.head.read().await?, Vec::new(), Some(from));
        while let Some(from) = next.filter(|_| items.len() <= limit) {
            let slice = self.set_aside.read(from).await?;
            items.extend(slice.iter().take(limit + 1).map(|item| {
                let Label { homeserver_id, reason, .. } = Label::of(item);
                let (id, set_aside_ms, bytes) =
                    (aside::id_of(item.number), item.at_ms, item.body.len());
                (item.number, SetAsideItem { id, homeserver_id, set_aside_ms, bytes, reason })
            }));
            next = (!slice.is_last).then_some(slice.end);
        }
        Ok(SetAsidePage {
            next: items.get(limit).map(|(number, _)| *number),
            items: items.into_iter().take(limit).map(|(_, item)| item).collect(),
            end: head.value.next,
            total_items: head.value.load().items,
            total_bytes: head.value.body_bytes(),
        })
    }

    /// Moves an item to the end of the queue, or of the mailbox if it came from there. If it is set
    /// aside again, that is under a new ID.
    pub async fn retry_set_aside(&self, id: &str) -> Result<()> {
        let number = number_of(id)?;
        let item = self.set_aside.item(number).await?.ok_or_else(|| not_set_aside(id))?;
        let body = Body::parse(&item.body).map_err(|_| {
            Rejection::Malformed(format!("{id} is damaged, so it can only be shown or dropped"))
        })?;
        // Queued first, under an ID by which a second try is known, so a crash loses nothing.
        if Label::of(&item).fate == Fate::ForWorkers
            && let Some(sorted) = letters::take_out(&body).map_err(unencodable)?
        {
            self.mailbox.store(id, sorted.letters, Arc::new(())).await?;
        } else {
            self.backlog.append(backlog::own_transaction(id, id, item.body.clone())).await?;
        }
        aside::remove(&self.set_aside, &[number]).await?;
        self.mark_ping().await
    }

    /// Deletes items for good, and returns the IDs of those that there were.
    pub async fn drop_set_aside(&self, ids: &[String]) -> Result<Vec<String>> {
        let numbers: Vec<_> = ids.iter().map(|id| number_of(id)).collect::<Result<_>>()?;
        let dropped = aside::remove(&self.set_aside, &numbers).await?;
        let dropped = Vec::from_iter(dropped.into_iter().map(aside::id_of));
        tracing::warn!(ids = ?dropped, "dropped at an operator's request");
        Ok(dropped)
    }
}

fn number_of(id: &str) -> Result<u64> {
    aside::number_of(id).ok_or_else(|| not_set_aside(id))
}

fn not_set_aside(id: &str) -> Error {
    Error::NotFound(format!("Nothing is set aside as {id:?}: see `keywell transactions list`"))
}
