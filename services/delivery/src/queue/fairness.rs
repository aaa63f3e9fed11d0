//! At a queue's bound, whoever filled it pays: the heaviest senders' oldest items go.
//!
//! Senders are read from the items only then, so a queue below its bound pays nothing for this.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use foldhash::HashMap;
use tokio::time::Instant;

use super::{
    Item, Load, Page, Progress, Queue, Sieve, Use, Verdict, monitor, pages::Contents,
    upkeep::Consumed,
};
use crate::{
    Error, Result,
    json::pieces::{Kind, Pieces, sender_of},
};

/// A longer queue is weighed by a random sample of about this size.
const SAMPLE_BYTES: f64 = (16 << 20) as f64;
/// Any page that is this part of the queue is in the sample.
const SAMPLE_PAGES: f64 = 32.0;
/// The heaviest go together until they are this part of the queue, so that a pass over it is worth
/// its reads. They are weighed anew each time that as much has gone.
const VICTIMS_DIVISOR: u64 = 16;
/// If nobody has this part, the sample misses most senders, and the heavier half goes.
const FLAT_DIVISOR: f64 = 64.0;
const WEIGHED_FOR: Duration = Duration::from_secs(5);
const MAX_LOGGED_CHARS: usize = 255;

#[derive(Default)]
pub struct Eviction {
    victims: Option<(Victims, Instant)>,
    /// What may go before they are weighed anew.
    left: Load,
    /// They have nothing before this number.
    from: u64,
}

/// Weights by name, and the one from which a name pays.
#[derive(Default)]
struct Weights {
    by_name: HashMap<String, f64>,
    threshold: f64,
}

struct Victims {
    purpose: Use,
    /// The queue has too many items, rather than too many bytes.
    is_by_count: bool,
    /// Of the queue over the sample.
    scale: f64,
    servers: Weights,
    senders: Weights,
}

struct Evicting<'a> {
    victims: &'a Victims,
    progress: &'a dyn Progress,
    from: u64,
}

fn server_of(sender: &str) -> &str {
    sender.split_once(':').map_or("", |(_, server)| server)
}

impl Weights {
    fn add(&mut self, name: &str, weight: f64) {
        *self.by_name.entry(name.into()).or_default() += weight;
    }

    fn settle(&mut self) {
        let mut weights = Vec::from_iter(self.by_name.values().copied());
        weights.sort_by(|a, b| b.total_cmp(a));
        let total: f64 = weights.iter().sum();
        let is_flat = weights.first().is_some_and(|most| most * FLAT_DIVISOR < total);
        let mut wanted = total / if is_flat { 2.0 } else { VICTIMS_DIVISOR as f64 };
        let last = weights.into_iter().find(|weight| {
            wanted -= weight;
            wanted <= 0.0
        });
        self.threshold = last.unwrap_or(0.0);
    }

    /// `own` stands in for a name that the sample lacks.
    fn pays(&self, name: &str, own: f64) -> bool {
        self.by_name.get(name).copied().unwrap_or(own) >= self.threshold
    }
}

impl Victims {
    /// An item's pieces unless it is all one sender's, and the sender and the weight of each.
    fn shares(&self, item: &Item) -> (Option<Pieces>, Vec<(String, f64)>) {
        let whole = if self.is_by_count { 1.0 } else { item.weight() as f64 };
        if self.purpose == Use::Messages {
            return (None, vec![(sender_of(&item.body), whole)]);
        }
        // Figures come last, and go with whatever goes last.
        let pieces = Pieces::parse(&item.body).ok().filter(|it| it.count_before(Kind::Figures) > 0);
        let Some(pieces) = pieces else { return (None, vec![(String::new(), whole)]) };
        let all = (0..pieces.count_before(Kind::Figures)).map(|index| pieces.json(index));
        let bytes: usize = all.clone().map(<[u8]>::len).sum();
        let shares = all.map(|json| (sender_of(json), whole * (json.len() as f64 / bytes as f64)));
        let shares = shares.collect();
        (Some(pieces), shares)
    }

    fn pays(&self, (sender, weight): &(String, f64)) -> bool {
        let own = weight * self.scale;
        self.servers.pays(server_of(sender), own) && self.senders.pays(sender, own)
    }

    fn heaviest(&self) -> Option<&str> {
        let weights = self.senders.by_name.iter();
        weights.max_by(|a, b| a.1.total_cmp(b.1).then(a.0.cmp(b.0))).map(|(name, _)| &**name)
    }
}

impl Sieve for Evicting<'_> {
    fn judge(&self, page: &Page) -> Verdict {
        if page.numbers.end > self.from { Verdict::Open } else { Verdict::Keep }
    }

    fn pass(&self, item: &Item) -> Option<Item> {
        if self.progress.is_using(item.number) {
            return Some(item.clone());
        }
        let (pieces, shares) = self.victims.shares(item);
        let mut kept =
            Vec::from_iter((0..shares.len()).filter(|it| !self.victims.pays(&shares[*it])));
        if kept.len() == shares.len() {
            return Some(item.clone());
        }
        let pieces = pieces.filter(|_| !kept.is_empty())?;
        kept.extend(shares.len()..pieces.len());
        Some(Item { body: pieces.render(kept).into(), ..item.clone() })
    }
}

impl Queue {
    /// Brings the queue down to its bound, as far as it can in half of a request's time.
    pub(super) async fn make_room(self: &Arc<Self>) -> Result<()> {
        let excess = |used_bytes| {
            let head = &self.head.latest().value;
            let excess = head.excess(self.bound).over(Load { items: 0, bytes: used_bytes });
            // One alone may have any size.
            (excess != Load::default() && head.load().items > 1).then_some(excess)
        };
        if excess(0).is_none() {
            return Ok(());
        }
        let (mut eviction, mut idle_passes) = (self.eviction.lock().await, 0);
        let until = Instant::now() + self.context.patience / 2;
        while idle_passes < 2 && Instant::now() < until {
            let progress = self.readers.progress().await?;
            let consumed = Consumed { progress: &*progress, earlier: None };
            let was_through = self.trim(&consumed, None).await?.stopped_at.is_none();
            let Some(excess) = excess(progress.used_bytes()) else { break };
            if was_through {
                let has_gone_on = self.evict(&mut eviction, &*progress, excess).await?;
                idle_passes += usize::from(!has_gone_on);
            }
            self.sweep().await?;
        }
        Ok(())
    }

    /// One step. Says whether it freed anything, or has more to look at.
    async fn evict(
        self: &Arc<Self>,
        eviction: &mut Eviction,
        progress: &dyn Progress,
        excess: Load,
    ) -> Result<bool> {
        let is_by_count = excess.bytes == 0;
        let (victims, weighed_at) = match eviction.victims.take() {
            Some((victims, at))
                if at.elapsed() < WEIGHED_FOR
                    && victims.is_by_count == is_by_count
                    && eviction.left.items.min(eviction.left.bytes) > 0 =>
            {
                (victims, at)
            }
            before => {
                let victims = self.weigh(progress, is_by_count).await?;
                let heaviest = (victims.heaviest().unwrap_or_default().to_owned(), 0.0);
                if !before.is_some_and(|(before, _)| before.pays(&heaviest)) {
                    eviction.from = 0;
                }
                eviction.left = self.bound.map(|bound| bound.div_ceil(VICTIMS_DIVISOR));
                (victims, Instant::now())
            }
        };
        let (wanted, from) = (excess.with(eviction.left, u64::min), eviction.from);
        let trimmed =
            self.trim(&Evicting { victims: &victims, progress, from }, Some(wanted)).await?;
        self.report_drops(&victims, &trimmed.cut);
        eviction.left = eviction.left.over(trimmed.cut.iter().map(Item::load).sum());
        eviction.from = trimmed.stopped_at.unwrap_or(0);
        eviction.victims = trimmed.stopped_at.map(|_| (victims, weighed_at));
        Ok(!trimmed.cut.is_empty() || eviction.from > from)
    }

    async fn weigh(&self, progress: &dyn Progress, is_by_count: bool) -> Result<Victims> {
        let head = self.head.latest();
        let total = head.value.load().bytes as f64;
        let (servers, senders) = Default::default();
        let scale = (total / SAMPLE_BYTES).max(1.0);
        let mut victims = Victims { purpose: self.purpose, is_by_count, scale, servers, senders };
        let add = |victims: &mut Victims, items: &[Item], scale: f64| {
            for item in items.iter().filter(|item| !progress.is_using(item.number)) {
                for (sender, weight) in victims.shares(item).1 {
                    victims.servers.add(server_of(&sender), weight * scale);
                    victims.senders.add(&sender, weight * scale);
                }
            }
        };
        add(&mut victims, &head.value.recent, 1.0);
        let mut pages = head.value.pages.clone();
        while let Some(page) = pages.pop() {
            let scale = scale.min(total / SAMPLE_PAGES / page.load.bytes as f64).max(1.0);
            if page.is_volume || fastrand::f64() * scale < 1.0 {
                match self.pages.read(&page).await {
                    Ok(Contents::Pages(inner)) => pages.extend(inner.iter().cloned()),
                    Ok(Contents::Items(items)) => add(&mut victims, &items, scale),
                    Err(Error::Damaged(_)) => {}
                    Err(error) => return Err(error),
                }
            }
        }
        victims.servers.settle();
        victims.senders.by_name.retain(|sender, _| victims.servers.pays(server_of(sender), 0.0));
        victims.senders.settle();
        Ok(victims)
    }

    fn report_drops(&self, victims: &Victims, cut: &[Item]) {
        let mut dropped = BTreeMap::<String, u64>::new();
        for share in
            cut.iter().flat_map(|item| victims.shares(item).1).filter(|it| victims.pays(it))
        {
            *dropped.entry(share.0).or_default() += 1;
        }
        let queue = self.purpose.label();
        let count = dropped.values().sum();
        metrics::counter!(monitor::DROPPED, "queue" => queue).increment(count);
        let senders = dropped.len();
        let in_all = self.dropped.fetch_add(count, Relaxed) + count;
        if let Some((sender, items)) = dropped.into_iter().max_by_key(|(_, items)| *items)
            && self.drop_log.allows()
        {
            let sender = String::from_iter(sender.chars().take(MAX_LOGGED_CHARS));
            tracing::warn!(
                queue,
                bound = self.purpose.flag(victims.is_by_count),
                ?sender,
                items,
                senders,
                in_all,
                "a queue is at its bound, so its heaviest senders' oldest items were dropped. Not every drop is logged"
            );
        }
    }
}

impl Use {
    fn flag(self, is_by_count: bool) -> &'static str {
        match (self, is_by_count) {
            (Self::Transactions, true) => "--max-backlog-transactions",
            (Self::Transactions, false) => "--max-backlog-bytes",
            (Self::Messages, _) => "--max-waiting-message-bytes",
            (Self::SetAside, true) => "--max-set-aside-items",
            (Self::SetAside, false) => "--max-set-aside-bytes",
        }
    }
}
