//! What release 0.2.0 set aside: a register for each item, and one with the range of their numbers.

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Deserialize;

use super::{
    BATCH_BYTES, Target, carry_over,
    chunks::{Content, IN_FLIGHT, delete, numbers_after, parse},
};
use crate::{
    Result,
    aside::{Fate, Label},
    queue::Item,
};

const ITEMS: &str = "transactions/aside/";
const BATCH_ITEMS: usize = 1000;

#[derive(Deserialize)]
struct Index {
    first: u64,
    next: u64,
    /// Dropped, and perhaps not deleted yet.
    removing: Vec<u64>,
}

#[derive(Deserialize)]
struct OldItem {
    label: OldLabel,
    set_aside_ms: u64,
    body: Content,
}

#[derive(Deserialize)]
struct OldLabel {
    origin: String,
    homeserver_id: Option<String>,
    reason: String,
}

impl OldLabel {
    fn convert(self) -> Label {
        let status =
            self.reason.strip_prefix("the bridge answered ").and_then(|rest| rest.get(..3));
        let fate = match status {
            _ if self.origin.starts_with("messages-") => Fate::ForWorkers,
            None | Some("502" | "504") => Fate::Kept,
            Some(_) => Fate::Retried,
        };
        Label { homeserver_id: self.homeserver_id, reason: self.reason, fate }
    }
}

pub async fn convert(target: &Target, index: &[u8]) -> Result<()> {
    let store = &*target.store;
    let index = match parse::<Index>(index) {
        Some(index) => index,
        None => {
            let numbers = numbers_after(store, ITEMS).await?;
            let next = numbers.last().map_or(0, |last| last + 1);
            Index { first: numbers.first().copied().unwrap_or(0), next, removing: Vec::new() }
        }
    };
    let (mut items, mut registers, mut bytes) = (Vec::new(), Vec::new(), 0);
    let first = index.removing.iter().copied().fold(index.first, u64::min);
    let read = |number| async move {
        let name = format!("{ITEMS}{number}");
        store.read_register(&name).await.map(|register| (number, name, register))
    };
    let mut reads = stream::iter(first..index.next).map(read).buffered(IN_FLIGHT);
    while let Some((number, name, register)) = reads.try_next().await? {
        if let Some(register) = register {
            let item = match parse::<OldItem>(&register.value) {
                Some(OldItem { label, set_aside_ms, body }) => {
                    registers.extend(body.registers());
                    Item { at_ms: set_aside_ms, ..label.convert().on(body.read(store).await?) }
                }
                None => Label::of_damage("it was damaged while it was set aside".into())
                    .on(register.value),
            };
            bytes += item.weight();
            items.extend((!index.removing.contains(&number)).then_some(Item { number, ..item }));
            registers.push(name);
        }
        if bytes >= BATCH_BYTES || items.len() >= BATCH_ITEMS || number + 1 == index.next {
            carry_over(&target.set_aside, std::mem::take(&mut items), number + 1).await?;
            delete(store, std::mem::take(&mut registers)).await?;
            bytes = 0;
        }
    }
    carry_over(&target.set_aside, Vec::new(), index.next).await
}
