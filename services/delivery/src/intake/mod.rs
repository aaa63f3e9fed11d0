//! Stores the homeserver's transactions. Those that come during one write share the next.

pub mod arrival;

use std::{borrow::Cow, sync::Arc};

use bytes::Bytes;
use futures_util::future::OptionFuture;
use keywell_domain::{Rejection, without_private_name};

use self::arrival::Arrival;
use crate::{
    Relay, Result, backlog,
    front::is_own_id,
    json::{
        body::{Body, DEVICE_LIST_NAMES},
        letters::{self, Sorted},
    },
    monitor,
};

const MAX_ID_BYTES: usize = 255;

impl Relay {
    /// Returns once the transaction is durable, or is known to be a retry of one that is.
    /// Overload never sheds it, and it is stored even if the caller goes away: Synapse would
    /// send it again without its to-device messages.
    pub async fn accept(
        &self,
        id: String,
        json: impl AsRef<str> + Send + Sync + 'static,
    ) -> Result<()> {
        crate::trace::transaction(
            self.control.keys.tracer(),
            "came from the homeserver",
            json.as_ref().as_bytes(),
        );
        let stored = self.store_transaction(id, Arc::new(json)).await;
        monitor::count_received(&stored);
        stored.map(drop)
    }

    /// Says whether it was new.
    async fn store_transaction(
        &self,
        id: String,
        original: Arc<impl AsRef<str> + Send + Sync + 'static>,
    ) -> Result<bool> {
        let control = &self.control;
        control.keys.check_epoch()?;
        control.store.check_room((*original).as_ref().len())?;
        let (arrival, Sorted { letters, rest }) = self.sort(id, (*original).as_ref())?;
        // Side by side, so that neither the bridge nor a worker can hold up the other's part.
        let held = (!letters.is_empty())
            .then(|| control.mailbox.store(&arrival.id, letters, original.clone()));
        let queued = rest.map(|rest| {
            let body = match rest {
                Cow::Owned(text) => text.into(),
                Cow::Borrowed(_) => Bytes::from_owner(Text(original.clone())),
            };
            control.backlog.append(
                arrival.batch(backlog::transaction(&arrival.id, true, body), original.clone()),
            )
        });
        let (held, queued) = tokio::join!(OptionFuture::from(held), OptionFuture::from(queued));
        let (held, queued) = (held.transpose()?, queued.transpose()?);
        Ok(queued.or(held).flatten().is_some())
    }

    fn sort<'a>(&self, id: String, json: &'a str) -> Result<(Arrival, Sorted<'a>)> {
        if id.len() > MAX_ID_BYTES {
            let problem = format!("A transaction ID may have at most {MAX_ID_BYTES} bytes");
            return Err(Rejection::TooLarge(problem).into());
        }
        if is_own_id(&id) {
            let problem = "keywell sent this itself: --bridge-url must be the bridge's address, not keywell's";
            return Err(Rejection::Malformed(problem.into()).into());
        }
        let not_json = |error: serde_json::Error| match error.is_data() {
            true => Rejection::Malformed(format!("The transaction is not an object: {error}")),
            false => Rejection::NotJson(format!("The transaction is not JSON: {error}")),
        };
        let json = without_private_name(json);
        let body = Body::parse(json.as_bytes()).map_err(not_json)?;
        for lists in DEVICE_LIST_NAMES.iter().filter_map(|name| body.0.get(*name)) {
            self.control.keys.homeserver_sync().note_device_lists(lists.get());
        }
        let arrival = Arrival::new(id, &body);
        let sorted = match self.control.mailbox.is_on() {
            true => letters::take_out(&body).map_err(not_json)?,
            false => None,
        };
        Ok((arrival, sorted.unwrap_or(Sorted { letters: Vec::new(), rest: Some(json) })))
    }
}

struct Text<T>(Arc<T>);

impl<T: AsRef<str>> AsRef<[u8]> for Text<T> {
    fn as_ref(&self) -> &[u8] {
        (*self.0).as_ref().as_bytes()
    }
}
