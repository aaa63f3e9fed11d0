//! `keywell repair`: rebuilds the ends of the queue from what is whole.

use std::collections::BTreeMap;

use bytes::Bytes;
use keywell_store::{LostRegisters, Registers};

use crate::{
    Error, RelayControl, Result, check_repaired,
    queue::{
        END, FRONT,
        aside::{Aside, AsideLimits, Label},
        end::End,
        page::Page,
        transaction::{Content, Transaction},
    },
};

const NO_LIMITS: AsideLimits = AsideLimits { items: u64::MAX, bytes: u64::MAX };

impl RelayControl {
    /// Says what it did, and what is lost. It changes nothing that is whole.
    pub async fn repair(&self) -> Result<Vec<String>> {
        let store = &*self.queue.store;
        let mut report = Vec::from_iter(Aside(store).repair().await?);
        report.extend(self.repair_queue().await?);
        report.extend(self.mailbox.repair().await?);
        report.extend(accept_losses(store).await?);
        report.iter().for_each(|line| tracing::warn!("{line}"));
        self.appended.notify_one();
        self.found_damage.notify_one();
        Ok(report)
    }

    async fn repair_queue(&self) -> Result<Vec<String>> {
        let (store, mut report) = (&*self.queue.store, Vec::new());
        let (mut end, mut front) =
            (END.or_afresh().read(store).await?, FRONT.or_afresh().read(store).await?);
        let (end_remains, front_remains) = (end.remains.take(), front.remains.take());
        if end_remains.is_none() && front_remains.is_none() {
            return Ok(report);
        }
        let mut pages = Vec::new();
        store.each_name("transactions/", &mut |name| pages.extend(Page::named(name))).await?;
        pages.sort_by_key(|page| page.end());
        let recent = end_remains.as_deref().map_or(end.value.recent.clone(), whole_entries);
        if let Some(remains) = &front_remains {
            let first = first_undelivered(store, &pages, &recent).await?.unwrap_or(end.value.next);
            front.value.next =
                stated_next(remains).filter(|it| *it <= end.value.next).unwrap_or(0).max(first);
            let waiting = recent.iter().filter(|entry| entry.number >= front.value.next);
            let waiting_bytes: usize = waiting.map(|entry| entry.body.len()).sum();
            front.value.total_bytes = end.value.total_bytes.saturating_sub(waiting_bytes as u64);
            check_repaired(front.write(store).await?)?;
            report.push(
                "Rebuilt the front of the transaction log. The bridge gets every count again, and may \
                 get its last few transactions a second time."
                    .into(),
            );
        }
        if let Some(remains) = end_remains {
            end.value = End::rebuilt(&pages, recent, &front.value);
            keep_remains(store, &remains, end.value.next).await?;
            check_repaired(end.write(store).await?)?;
            report.push(format!(
                "Rebuilt the end of the transaction log, with {} waiting transactions. Any others that \
                 were only there are lost. What is left of it is set aside, and large ones follow.",
                end.value.next.saturating_sub(front.value.next)
            ));
        }
        Ok(report)
    }
}

/// A body can't pass for one, since its quotes are escaped.
fn whole_entries(remains: &[u8]) -> Vec<Transaction> {
    let starts = (0..remains.len()).filter(|at| remains[*at..].starts_with(br#"{"number":"#));
    let parse = |at| serde_json::Deserializer::from_slice(&remains[at..]).into_iter().next()?.ok();
    let entries = starts.filter_map(parse).map(|entry: Transaction| (entry.number, entry));
    BTreeMap::from_iter(entries).into_values().collect()
}

/// What the start of a damaged front still says.
fn stated_next(remains: &[u8]) -> Option<u64> {
    let rest = remains.get(1..)?.strip_prefix(br#"{"next":"#)?;
    let digits = rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
    rest[digits..].starts_with(br#","total_bytes""#).then_some(())?;
    str::from_utf8(&rest[..digits]).ok()?.parse().ok()
}

/// Bodies are deleted once they are delivered, so the first that is still there may not be.
async fn first_undelivered(
    store: &dyn Registers,
    pages: &[Page],
    recent: &[Transaction],
) -> Result<Option<u64>> {
    for page in pages.iter().map(Some).chain([None]) {
        let entries = match page {
            Some(page) => page.entries(&page.raw(store).await?),
            None => recent.to_vec(),
        };
        for entry in entries.iter().filter(|entry| !matches!(entry.body, Content::Dropped(_))) {
            match entry.body.read(store).await {
                Err(Error::Damaged(_)) => {}
                read => return read.map(|_| Some(entry.number)),
            }
        }
    }
    Ok(recent.last().map(|entry| entry.number + 1))
}

/// As a damaged page, so that the collector sets aside the bodies that only it named.
async fn keep_remains(store: &dyn Registers, remains: &Bytes, next: u64) -> Result<()> {
    let (origin, reason) = (format!("end-{next}"), "the end of the log was damaged".into());
    let label = Label { origin, homeserver_id: None, reason, is_damaged_page: true };
    Aside(store).add(label, remains, NO_LIMITS).await
}

async fn accept_losses(store: &dyn Registers) -> Result<Option<String>> {
    let Some(register) = store.read_register(LostRegisters::REGISTER).await? else {
        return Ok(None);
    };
    store.swap(LostRegisters::REGISTER, Some(register.version), None).await?;
    Ok(Some(format!(
        "Registers with names in these ranges may be lost, and now count as never written: {:?}",
        LostRegisters::decode(&register.value).0
    )))
}
