//! Appends a group of transactions to the log with one conditional write.

use std::{borrow::Cow, sync::Arc};

use futures_util::future::try_join_all;
use keywell_domain::Rejection;

use super::{
    PROBE_PREFIX, arrival::Arrival, blob::Blob, delivery::Delivery, entry::Content, log::Log,
    queue::Queue,
};
use crate::{Error, Result};

/// Each one that fails was lost to another replica's append.
const MAX_ATTEMPTS: usize = 100;

/// A transaction to append.
pub struct Candidate {
    pub arrival: Arrival,
    pub json: Arc<dyn AsRef<str> + Send + Sync>,
}

/// How much may wait for the bridge.
#[derive(Clone, Copy)]
pub struct BacklogLimits {
    pub transactions: u64,
    pub bytes: u64,
}

/// Whether a transaction was new, or why it was refused.
pub type Verdict = Result<bool>;

/// One group on its way into the queue.
struct Append<'a> {
    log: &'a Log,
    group: &'a [Candidate],
    limits: BacklogLimits,
    id: u64,
    /// Each candidate's body, if that is stored apart. They outlast a lost race.
    blobs: Vec<Option<Blob>>,
    /// The collector's count from before those were stored.
    sweeps: Option<u64>,
}

impl Candidate {
    fn json(&self) -> &str {
        (*self.json).as_ref()
    }
}

impl BacklogLimits {
    pub const NONE: Self = Self { transactions: u64::MAX, bytes: u64::MAX };

    /// Whether the last of so many more transactions may join.
    fn check(self, queue: &Queue, delivery: &Delivery, more: usize, bytes: usize) -> Result<()> {
        let transactions = queue.next.saturating_sub(delivery.next) + more as u64;
        let bytes = queue.total_bytes.saturating_sub(delivery.total_bytes) + bytes as u64;
        if transactions > self.transactions {
            Err(Error::BacklogFull("--max-backlog-transactions"))
        } else if transactions > 1 && bytes > self.bytes {
            Err(Error::BacklogFull("--max-backlog-bytes"))
        } else {
            Ok(())
        }
    }
}

impl Log {
    /// Settles the first candidates, at least one, in order. After an error they may be stored.
    pub async fn append(&self, group: &[Candidate], limits: BacklogLimits) -> Result<Vec<Verdict>> {
        let blobs = vec![None; group.len()];
        let mut append =
            Append { log: self, group, limits, id: rand::random(), blobs, sweeps: None };
        let verdicts = append.run().await?;
        for (index, blob) in append.blobs.into_iter().enumerate() {
            if let Some(unused) = blob.filter(|_| verdicts.get(index) != Some(&Ok(true))) {
                // The collector finds it otherwise.
                unused.delete(&*self.store).await.ok();
            }
        }
        Ok(verdicts)
    }
}

impl Append<'_> {
    async fn run(&mut self) -> Result<Vec<Verdict>> {
        let (log, mut in_doubt) = (self.log, None);
        for _ in 0..MAX_ATTEMPTS {
            let (mut queue, delivery) = log.ends().await?;
            let is_own =
                |body: &Content| body.blob().is_some() && self.blobs.contains(&body.blob());
            if let Some(verdicts) = in_doubt.take().filter(|_| queue.value.has(self.id, is_own)) {
                return Ok(verdicts);
            }
            self.forget_swept_blobs().await?;
            if log.may_upgrade(&queue, &delivery) {
                queue.upgrade();
                queue.value.upgrade();
            }
            let pages = queue.value.shed(delivery.value.next);
            let front = self.front(&queue.value, &delivery.value).await?;
            let (verdicts, unwritten) = self.add_to(&mut queue.value, &front);
            if !verdicts.contains(&Ok(true)) {
                return Ok(verdicts);
            }
            let store = &*log.store;
            let pages = pages.iter().map(|(page, entries)| page.write(store, entries));
            tokio::try_join!(try_join_all(pages), self.write_blobs(unwritten))?;
            if queue.write(store).await? {
                log.remember((queue, delivery));
                return Ok(verdicts);
            }
            in_doubt = Some(verdicts);
        }
        Err(Error::Unavailable("Other replicas keep the transaction log busy: try again".into()))
    }

    /// Near the limits, what only the bookmark has confirmed must not count as waiting.
    async fn front<'d>(&self, queue: &Queue, stored: &'d Delivery) -> Result<Cow<'d, Delivery>> {
        let mut front = Cow::Borrowed(stored);
        let bytes = self.group.iter().map(|candidate| candidate.json().len()).sum();
        if self.limits.check(queue, stored, self.group.len(), bytes).is_err() {
            self.log.catch_up(front.to_mut()).await?;
        }
        Ok(front)
    }

    /// Also returns the bodies that must be stored first, each with its candidate's index.
    fn add_to(&self, queue: &mut Queue, front: &Delivery) -> (Vec<Verdict>, Vec<(usize, Blob)>) {
        let (mut verdicts, mut unwritten) = (Vec::new(), Vec::new());
        for (index, candidate) in self.group.iter().enumerate().take(queue.room()) {
            let (verdict, json) = (self.judge(candidate, queue, front), candidate.json());
            if verdict == Ok(true) {
                let body = match self.blobs[index] {
                    Some(blob) => Content::Blob(blob),
                    None if queue.takes_inline(json.len()) => Content::Inline(json.into()),
                    None => {
                        let blob = Blob::unwritten(json.len());
                        unwritten.push((index, blob));
                        Content::Blob(blob)
                    }
                };
                queue.push(candidate.arrival.entry(queue.next, body));
            }
            verdicts.push(verdict);
        }
        queue.sign(self.id);
        (verdicts, unwritten)
    }

    fn judge(&self, candidate: &Candidate, queue: &Queue, front: &Delivery) -> Verdict {
        if candidate.arrival.is_retry(&queue.recent) {
            return Ok(false);
        }
        let id = &candidate.arrival.id;
        if front.frozen().any(|(frozen, _)| frozen.id == *id) || id.starts_with(PROBE_PREFIX) {
            let problem = "keywell sent this itself: --bridge-url must be the bridge's address, not keywell's";
            return Err(Rejection::Malformed(problem.into()).into());
        }
        self.limits.check(queue, front, 1, candidate.json().len()).map(|()| true)
    }

    async fn write_blobs(&mut self, unwritten: Vec<(usize, Blob)>) -> Result<()> {
        if !unwritten.is_empty() && self.sweeps.is_none() {
            self.sweeps = Some(self.log.sweeps().await?);
        }
        let (store, group) = (&*self.log.store, self.group);
        let writes =
            unwritten.iter().map(|(index, blob)| blob.fill(store, group[*index].json().as_bytes()));
        try_join_all(writes).await?;
        unwritten.into_iter().for_each(|(index, blob)| self.blobs[index] = Some(blob));
        Ok(())
    }

    /// The collector may delete bodies that the log didn't name when it last looked.
    async fn forget_swept_blobs(&mut self) -> Result<()> {
        if self.sweeps.is_some() && self.sweeps != Some(self.log.sweeps().await?) {
            self.sweeps = None;
            let swept = std::mem::replace(&mut self.blobs, vec![None; self.group.len()]);
            for blob in swept.into_iter().flatten() {
                blob.delete(&*self.log.store).await?;
            }
        }
        Ok(())
    }
}
