//! What one replica does for all: frees acknowledged messages, measures each shard's lag, and
//! picks the messages that can't stay.

use std::{ops::Range, sync::Arc};

use keywell_store::Shard;

use super::{
    Letter, Mailbox, acks::Acks, cell::Snapshot, compact::State, index::Index, monitor::Gauges,
    page::Page, search::Search,
};
use crate::Result;

/// Messages that must leave the mailbox.
pub struct Parcel {
    pub numbers: Range<u64>,
    /// The oldest waiting messages, or what is left of a damaged page.
    pub content: Result<Vec<Letter>, Vec<u8>>,
}

/// It is safe for two replicas to do at once, only wasteful.
pub struct Upkeep {
    mailbox: Arc<Mailbox>,
    earlier: (Arc<Snapshot<Index>>, Arc<Snapshot<Acks>>),
    /// For each shard, up to its oldest waiting message.
    searches: Vec<Search>,
    damaged: Option<Page>,
    is_compact: bool,
    gauges: Gauges,
}

impl Upkeep {
    pub fn new(mailbox: Arc<Mailbox>) -> Self {
        let (earlier, searches, gauges) = Default::default();
        Self { mailbox, earlier, searches, damaged: None, is_compact: false, gauges }
    }

    /// Says whether the mailbox holds anything.
    pub async fn round(&mut self) -> Result<bool> {
        let mailbox = self.mailbox.clone();
        let queue = mailbox.queue.recent().await?;
        if queue.revision == 0 && !mailbox.is_on() {
            return Ok(false);
        }
        let acks = mailbox.acks.recent().await?;
        let earlier = std::mem::replace(&mut self.earlier, (queue.clone(), acks.clone()));
        let earlier = (&earlier.0.value, &earlier.1.value);
        self.is_compact = mailbox.compact((&queue.value, &acks.value), earlier).await?;

        let (queue, acks) = (&mailbox.queue.latest().value, &acks.value);
        if acks.has_leftovers_before(queue.first()) {
            self.acknowledge(0..queue.first()).await?;
        }
        self.gauges.set_totals((queue.len(), queue.bytes()), mailbox.settings.max_bytes);
        self.measure_lag((queue, acks)).await?;
        Ok(queue.len() > 0)
    }

    async fn measure_lag(&mut self, state: State<'_>) -> Result<()> {
        let count = state.1.shard_count();
        if self.searches.len() != count.get() as usize {
            self.searches =
                (0..count.get()).map(|index| Search::new(Shard { index, count })).collect();
        }
        let mut oldest = Vec::new();
        for search in &mut self.searches {
            let found = search.step(&self.mailbox, state, 1).await?;
            if let Some(message) = found.messages.first() {
                search.position = message.number;
            }
            self.damaged = found.damaged.map(|(page, _)| page).or(self.damaged.take());
            oldest.push(found.messages.first().map(|message| message.received_ms));
        }
        self.gauges.set_lags(&oldest);
        Ok(())
    }

    /// A damaged page, or else the oldest messages if the mailbox is off or over its bound.
    pub async fn next_parcel(&mut self) -> Result<Option<Parcel>> {
        let mailbox = &*self.mailbox;
        let (queue, acks) = (&mailbox.queue.latest().value, &mailbox.acks.latest().value);
        let until = acks.until(Shard::ALL);
        let is_waiting =
            |page: &&Page| page.numbers.end > until && !acks.covers(Shard::ALL, &page.numbers);
        let mut pages = queue.pages.iter().filter(is_waiting).peekable();
        let first = pages.peek().copied();
        if let Some(page) = self.damaged.take().filter(|page| is_waiting(&page)) {
            let remains = page.chunks().remains(&*mailbox.store).await?;
            return Ok(Some(Parcel { numbers: page.numbers, content: Err(remains) }));
        }
        let recent = Vec::from_iter(queue.recent.iter().filter(|it| !acks.has(it)).cloned());
        let bytes = pages.map(|page| page.bytes).sum::<usize>() + super::message::weight(&recent);
        let is_over = self.is_compact && bytes as u64 > mailbox.settings.max_bytes;
        if bytes == 0 || (mailbox.is_on() && !is_over) {
            return Ok(None);
        }
        let (messages, end) = match first {
            Some(page) => match mailbox.read_page(page).await {
                Ok(Some(messages)) => (messages, page.numbers.end),
                // The next round finds what replaced it, or reports the damage.
                Ok(None) | Err(crate::Error::Damaged(_)) => return Ok(None),
                Err(error) => return Err(error),
            },
            None => (recent.into(), queue.next),
        };
        let waiting = messages.iter().filter(|message| !acks.has(message));
        let letters = waiting.map(|message| message.letter.clone()).collect();
        Ok(Some(Parcel { numbers: 0..end, content: Ok(letters) }))
    }

    /// Lets go of a parcel that is durable elsewhere. `outcome` says where, for the metrics.
    pub async fn forget(&self, parcel: Parcel, outcome: &'static str) -> Result<()> {
        self.acknowledge(parcel.numbers).await?;
        super::monitor::count(outcome, parcel.content.map_or(0, |letters| letters.len()));
        Ok(())
    }

    async fn acknowledge(&self, numbers: Range<u64>) -> Result<()> {
        let add = |acks: &mut Acks| match numbers.start {
            0 => acks.add_all_before(numbers.end),
            _ => acks.add(Shard::ALL, numbers.clone()),
        };
        self.mailbox.acks.edit().await?.update(add).await
    }
}
