//! Appends a group of transactions to the queue with one conditional write.

use std::{borrow::Cow, sync::Arc};

use futures_util::future::try_join_all;
use keywell_domain::Rejection;
use keywell_store::Races;

use super::arrival::Arrival;
use crate::{
    Error, PROBE_PREFIX, Result,
    queue::{Queue, blob::Blob, end::End, front::Front, transaction::Content},
};

pub struct Candidate {
    pub arrival: Arrival,
    pub json: Arc<dyn AsRef<str> + Send + Sync>,
}

#[derive(Clone, Copy)]
pub struct BacklogLimits {
    pub transactions: u64,
    pub bytes: u64,
}

/// Whether a transaction was new, or why it was refused.
pub type Admitted = Result<bool>;

struct Append<'a> {
    queue: &'a Queue,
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
    fn check(self, end: &End, front: &Front, more: usize, bytes: usize) -> Result<()> {
        let transactions = end.next.saturating_sub(front.next) + more as u64;
        let bytes = end.total_bytes.saturating_sub(front.total_bytes) + bytes as u64;
        if transactions > self.transactions {
            Err(Error::BacklogFull("--max-backlog-transactions"))
        } else if transactions > 1 && bytes > self.bytes {
            Err(Error::BacklogFull("--max-backlog-bytes"))
        } else {
            Ok(())
        }
    }
}

impl Queue {
    /// Settles the candidates in order. After an error they may be stored.
    pub async fn append(
        &self,
        group: &[Candidate],
        limits: BacklogLimits,
    ) -> Result<Vec<Admitted>> {
        let blobs = vec![None; group.len()];
        let mut append =
            Append { queue: self, group, limits, id: rand::random(), blobs, sweeps: None };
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
    async fn run(&mut self) -> Result<Vec<Admitted>> {
        let (queue, mut in_doubt) = (self.queue, None);
        let mut races = Races::default();
        loop {
            let (mut end, front) = queue.ends().await?;
            if let Some(verdicts) = in_doubt.take().filter(|_| end.value.has(self.id)) {
                return Ok(verdicts);
            }
            self.forget_swept_blobs().await?;
            let pages = end.value.shed(front.value.next);
            let confirmed = self.front(&end.value, &front.value).await?;
            let (verdicts, unwritten) = self.add_to(&mut end.value, &confirmed);
            if !verdicts.contains(&Ok(true)) {
                return Ok(verdicts);
            }
            let store = &*queue.store;
            let pages = pages.iter().map(|(page, entries)| page.write(store, entries));
            tokio::try_join!(try_join_all(pages), self.write_blobs(unwritten))?;
            if end.write(store).await? {
                queue.remember((end, front));
                return Ok(verdicts);
            }
            in_doubt = Some(verdicts);
            races.lost().await?;
        }
    }

    /// Near the limits, what only the bookmark has confirmed must not count as waiting.
    async fn front<'d>(&self, end: &End, stored: &'d Front) -> Result<Cow<'d, Front>> {
        let mut front = Cow::Borrowed(stored);
        let bytes = self.group.iter().map(|candidate| candidate.json().len()).sum();
        if self.limits.check(end, stored, self.group.len(), bytes).is_err() {
            self.queue.catch_up(front.to_mut()).await?;
        }
        Ok(front)
    }

    /// Also returns the bodies that must be stored first, each with its candidate's index.
    fn add_to(&self, end: &mut End, front: &Front) -> (Vec<Admitted>, Vec<(usize, Blob)>) {
        let (mut verdicts, mut unwritten) = (Vec::new(), Vec::new());
        for (index, candidate) in self.group.iter().enumerate() {
            let (verdict, json) = (self.judge(candidate, end, front), candidate.json());
            if verdict == Ok(true) {
                let body = match self.blobs[index] {
                    Some(blob) => Content::Blob(blob),
                    None if end.takes_inline(json.len()) => Content::Inline(json.into()),
                    None => {
                        let blob = Blob::unwritten(json.len());
                        unwritten.push((index, blob));
                        Content::Blob(blob)
                    }
                };
                end.push(candidate.arrival.entry(end.next, body));
            }
            verdicts.push(verdict);
        }
        end.sign(self.id);
        (verdicts, unwritten)
    }

    fn judge(&self, candidate: &Candidate, end: &End, front: &Front) -> Admitted {
        if candidate.arrival.is_retry(&end.recent) {
            return Ok(false);
        }
        let id = &candidate.arrival.id;
        if front.frozen().any(|(frozen, _)| frozen.id == *id) || id.starts_with(PROBE_PREFIX) {
            let problem = "keywell sent this itself: --bridge-url must be the bridge's address, not keywell's";
            return Err(Rejection::Malformed(problem.into()).into());
        }
        self.limits.check(end, front, 1, candidate.json().len()).map(|()| true)
    }

    async fn write_blobs(&mut self, unwritten: Vec<(usize, Blob)>) -> Result<()> {
        if !unwritten.is_empty() && self.sweeps.is_none() {
            self.sweeps = Some(self.queue.sweeps().await?);
        }
        let (store, group) = (&*self.queue.store, self.group);
        let writes =
            unwritten.iter().map(|(index, blob)| blob.fill(store, group[*index].json().as_bytes()));
        try_join_all(writes).await?;
        unwritten.into_iter().for_each(|(index, blob)| self.blobs[index] = Some(blob));
        Ok(())
    }

    /// The collector may delete bodies that the queue didn't name when it last looked.
    async fn forget_swept_blobs(&mut self) -> Result<()> {
        if self.sweeps.is_some() && self.sweeps != Some(self.queue.sweeps().await?) {
            self.sweeps = None;
            let swept = std::mem::replace(&mut self.blobs, vec![None; self.group.len()]);
            for blob in swept.into_iter().flatten() {
                blob.delete(&*self.queue.store).await?;
            }
        }
        Ok(())
    }
}
