//! The to-device messages that keywell holds for one device.

use std::{num::NonZeroU32, time::Duration};

use keywell_domain::DeviceRef;
use keywell_keys::Result;
use keywell_store::{Shard, age, hash_of_user};

use crate::{
    RelayControl, aside,
    json::{
        body::Body,
        mentions::{Envelope, names},
        pieces::Kind,
    },
    queue::{Item, Page},
};

/// Of each queue, from its oldest item on.
const SEARCHED_BYTES: usize = 256 << 20;
const MAX_IDS: usize = 20;

#[derive(Default)]
pub struct Waiting {
    pub messages: u64,
    pub oldest_ms: Option<u64>,
}

#[derive(Default)]
pub struct Mail {
    pub for_bridge: Waiting,
    pub for_worker: Waiting,
    pub set_aside: Waiting,
    /// Of the first items that have those.
    pub set_aside_ids: Vec<String>,
    /// The user's, among as many as the last worker to connect has named.
    pub shard: Option<Shard>,
    /// Whether every queue was searched to its end.
    pub is_all: bool,
}

impl Waiting {
    /// A message that has waited this long is not just on its way.
    pub const OVERDUE: Duration = Duration::from_secs(2);

    fn add(&mut self, item: &Item, messages: usize) {
        self.messages += messages as u64;
        self.oldest_ms = self.oldest_ms.or((messages > 0).then_some(item.at_ms));
    }

    /// How long until its oldest message is overdue, if it has any.
    pub fn grace(&self) -> Option<Duration> {
        self.oldest_ms.map(|ms| Self::OVERDUE.saturating_sub(age(ms)))
    }
}

impl RelayControl {
    /// Waits a moment for messages that have only just come, to see whether they get through.
    pub async fn mail_of(&self, device: &DeviceRef) -> Result<Mail> {
        let mail = self.search_mail(device).await?;
        match mail.for_bridge.grace().max(mail.for_worker.grace()).filter(|it| !it.is_zero()) {
            Some(grace) => tokio::time::sleep(grace).await,
            None => return Ok(mail),
        }
        self.search_mail(device).await
    }

    async fn search_mail(&self, device: &DeviceRef) -> Result<Mail> {
        let is_its = |json: &[u8]| {
            let Envelope { to_user_id, to_device_id, .. } = Envelope::of(json);
            (&*to_user_id, &*to_device_id) == device.ids()
        };
        let messages_in = |item: &Item| {
            let body =
                names(&item.body, device.user_id()).then(|| Body::parse(&item.body).ok()).flatten();
            body.map_or(0, |it| {
                it.all_of(Kind::ToDevice).iter().filter(|it| is_its(it.get().as_bytes())).count()
            })
        };
        let (mut mail, user) = (Mail::default(), hash_of_user(device.user_id()));
        mail.shard = NonZeroU32::new(self.mailbox.summary().await?.shards)
            .map(|count| Shard::of(user, count));
        let may_have = |page: &Page| page.recipients.may_meet(mail.shard.unwrap_or_default());
        let for_worker = self.mailbox.queue.visit(&may_have, SEARCHED_BYTES, |item, waits| {
            mail.for_worker.add(item, (waits && item.key == user && is_its(&item.body)).into());
        });
        let for_bridge = self.backlog.visit(&|_| true, SEARCHED_BYTES, |item, waits| {
            mail.for_bridge.add(item, if waits { messages_in(item) } else { 0 });
        });
        let set_aside = self.set_aside.visit(&|_| true, SEARCHED_BYTES, |item, _| {
            let messages = messages_in(item);
            mail.set_aside.add(item, messages);
            let is_listed = messages > 0 && mail.set_aside_ids.len() < MAX_IDS;
            mail.set_aside_ids.extend(is_listed.then(|| aside::id_of(item.number)));
        });
        mail.is_all = tokio::try_join!(for_worker, for_bridge, set_aside)? == (true, true, true);
        Ok(mail)
    }
}
