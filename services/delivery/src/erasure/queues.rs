//! Takes users out of the queues, and out of the courier's own registers.

use std::{collections::BTreeSet, sync::Arc};

use keywell_keys::Result;
use keywell_store::Races;

use super::Erased;
use crate::{
    REMINDERS, RelayControl,
    front::FRONT,
    json::{
        body::Body,
        mentions::{Envelope, map_without, names},
        pieces::Kind,
    },
    queue::{Item, Page, Queue, Sieve, Use, Verdict},
};

/// Rewrites the items with these numbers.
struct Without<'a> {
    user_ids: &'a [String],
    purpose: Use,
    numbers: BTreeSet<u64>,
}

impl Sieve for Without<'_> {
    fn judge(&self, page: &Page) -> Verdict {
        if self.numbers.range(page.numbers.clone()).next().is_some() {
            Verdict::Open
        } else {
            Verdict::Keep
        }
    }

    fn pass(&self, item: &Item) -> Option<Item> {
        if !self.user_ids.iter().any(|user_id| names(&item.body, user_id)) {
            return Some(item.clone());
        }
        if self.purpose == Use::Messages {
            return (!self.user_ids.contains(&Envelope::of(&item.body).to_user_id))
                .then(|| item.clone());
        }
        let rest = Body::parse(&item.body).ok().and_then(|body| body.without(self.user_ids));
        let Some(rest) = rest else { return Some(item.clone()) };
        let is_empty = Body::parse(rest.as_bytes()).is_ok_and(|it| it.filled().next().is_none());
        (!is_empty).then(|| Item { body: rest.into(), ..item.clone() })
    }
}

impl Erased {
    /// Counts what an item has for the user, and what else in it names them.
    fn count(&mut self, item: &Item, purpose: Use) {
        let user_id = &self.user_id;
        let body = Body::parse(&item.body).ok().filter(|_| purpose != Use::Messages);
        let pieces = body.map_or(vec![&item.body[..]], |body| {
            let kinds = [Kind::ToDevice, Kind::Events, Kind::Ephemeral].into_iter();
            kinds.flat_map(|kind| body.all_of(kind)).map(|it| it.get().as_bytes()).collect()
        });
        for piece in pieces.into_iter().filter(|piece| names(piece, user_id)) {
            match (Envelope::of(piece).to_user_id == *user_id, purpose) {
                (true, Use::SetAside) => self.set_aside_messages += 1,
                (true, _) => self.waiting_messages += 1,
                (false, _) => self.kept_events += 1,
            }
        }
    }
}

impl RelayControl {
    pub(super) async fn erase_from_queues(&self, erased: &mut [Erased]) -> Result<()> {
        let user_ids = Vec::from_iter(erased.iter().map(|it| it.user_id.clone()));
        // In the order in which items move between them.
        for queue in [&self.mailbox.queue, &self.backlog] {
            erase_from(queue, &user_ids, erased).await?;
        }
        self.erase_from_front(&user_ids).await?;
        erase_from(&self.set_aside, &user_ids, erased).await?;

        let mut reminded = Vec::new();
        let forget = |saved: &mut keywell_keys::SavedReminders| {
            let user_of =
                |name: &str| user_ids.iter().position(|it| name.split('\0').next() == Some(it));
            reminded = Vec::from_iter(saved.iter().filter_map(|(name, _)| user_of(name)));
            saved.retain(|(name, _)| user_of(name).is_none());
        };
        REMINDERS.update(&*self.store, forget).await?;
        reminded.into_iter().for_each(|user| erased[user].reminders += 1);
        Ok(())
    }

    /// It is written even if it is unchanged, so that the courier drops what it holds in memory.
    /// A frozen transaction keeps its ID, since the bridge may have it already.
    async fn erase_from_front(&self, user_ids: &[String]) -> Result<()> {
        let mut races = Races::default();
        loop {
            let mut front = FRONT.read(&*self.store).await?;
            for json in front.value.frozen.iter_mut().flat_map(|it| it.figures.iter_mut().flatten())
            {
                if let Some(rest) =
                    serde_json::from_str(json).ok().and_then(|raw| map_without(raw, user_ids))
                {
                    *json = rest.get().into();
                }
            }
            front.value.failure.take_if(|it| user_ids.iter().any(|id| it.message.contains(id)));
            if front.version.is_none() || front.write(&*self.store).await? {
                return self.mark_ping().await;
            }
            races.lost().await?;
        }
    }
}

async fn erase_from(queue: &Arc<Queue>, user_ids: &[String], erased: &mut [Erased]) -> Result<()> {
    let (mut sieve, mut races) =
        (Without { user_ids, purpose: queue.purpose, numbers: BTreeSet::new() }, Races::default());
    let find = |item: &Item, waits: bool| {
        for erased in erased.iter_mut().filter(|it| waits && names(&item.body, &it.user_id)) {
            erased.count(item, queue.purpose);
        }
        if sieve.pass(item).as_ref() != Some(item) {
            sieve.numbers.insert(item.number);
        }
    };
    queue.visit(&|_| true, usize::MAX, find).await?;
    while !sieve.numbers.is_empty() {
        if queue.trim(&sieve, None).await?.cut.is_empty() {
            races.lost().await?;
        }
        // An append may have moved some into a page meanwhile, and a trim stops after so much.
        let mut left = BTreeSet::new();
        let check = |item: &Item, _| {
            left.extend((sieve.pass(item).as_ref() != Some(item)).then_some(item.number))
        };
        queue.visit(&|page| sieve.judge(page) == Verdict::Open, usize::MAX, check).await?;
        sieve.numbers.retain(|number| left.contains(number));
    }
    queue.sweep().await
}
