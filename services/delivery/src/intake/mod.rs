//! Stores the homeserver's transactions. Those that come during one write share the next.

pub mod append;
mod arrival;

use std::{borrow::Cow, sync::Arc};

use futures_util::future::OptionFuture;
use keywell_domain::{Rejection, without_private_name};

use self::{
    append::{BacklogLimits, Candidate},
    arrival::Arrival,
};
use crate::{
    Error, Relay, RelayControl, Result,
    json::{
        body::{Body, DEVICE_LIST_NAMES},
        letters::{self, Sorted},
        unencodable,
    },
    monitor,
    queue::end::MAX_GROUP,
};

const MAX_ID_BYTES: usize = 255;

impl Relay {
    /// Returns once the transaction is durable, or is known to be a retry of one that is.
    /// Overload never sheds it, and it is stored even if the caller goes away: Synapse would
    /// send it again without its to-device messages.
    pub async fn accept(
        self: &Arc<Self>,
        id: String,
        json: impl AsRef<str> + Send + Sync + 'static,
    ) -> Result<()> {
        self.control.keys.check_epoch()?;
        self.control.queue.store.check_room(json.as_ref().len())?;
        let original = Arc::new(json);
        let (arrival, Sorted { letters, rest }) = self.sort(id, (*original).as_ref())?;
        // Side by side, so that neither the bridge nor a worker can hold up the other's part.
        let held = (!letters.is_empty())
            .then(|| self.control.mailbox.store(&arrival.id, letters, original.clone()));
        let queued = rest.map(|rest| {
            let json: Arc<dyn AsRef<str> + Send + Sync> = match rest {
                Cow::Owned(text) => Arc::new(Rewritten { text, _original: original.clone() }),
                Cow::Borrowed(_) => original.clone(),
            };
            let start = || drop(self.control.tasks.spawn(self.clone().write_groups()));
            let patience = self.control.keys.request_timeout();
            self.intake.submit(Candidate { arrival, json }, patience, start)
        });
        match tokio::join!(OptionFuture::from(held), OptionFuture::from(queued)) {
            (Some(held), None) => {
                monitor::count_received(&held);
                held.map(drop)
            }
            (held, queued) => {
                held.transpose().and(queued.flatten().unwrap_or(Err(Error::TimedOut)))
            }
        }
    }

    fn sort<'a>(&self, id: String, json: &'a str) -> Result<(Arrival, Sorted<'a>)> {
        if id.len() > MAX_ID_BYTES {
            let problem = format!("A transaction ID may have at most {MAX_ID_BYTES} bytes");
            return Err(Rejection::TooLarge(problem).into());
        }
        let not_json =
            |error| Rejection::Malformed(format!("The transaction is not JSON: {error}"));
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

    async fn write_groups(self: Arc<Self>) {
        let limits = BacklogLimits {
            transactions: self.settings.max_backlog_transactions,
            bytes: self.settings.max_backlog_bytes,
        };
        while let Some((group, callers)) = self.intake.next_group(MAX_GROUP) {
            let appended = self.control.queue.append(&group, limits).await;
            let verdicts = appended.unwrap_or_else(|error| vec![Err(error); group.len()]);
            // Also after a failure, since a write in doubt may have applied.
            self.control.appended.notify_one();
            drop(group);
            for (caller, verdict) in callers.into_iter().zip(verdicts) {
                monitor::count_received(&verdict);
                caller.answer(verdict.map(drop));
            }
        }
    }
}

impl RelayControl {
    /// Queues a transaction that keywell had accepted before, whatever the backlog is.
    pub(crate) async fn requeue(&self, id: String, json: String) -> Result<()> {
        let arrival = Arrival::new(id, &Body::parse(json.as_bytes()).map_err(unencodable)?);
        let candidate = Candidate { arrival, json: Arc::new(json) };
        self.queue.append(&[candidate], BacklogLimits::NONE).await?.swap_remove(0)?;
        self.appended.notify_one();
        Ok(())
    }
}

/// Keeps the original, because that is what counts against the bound on buffered bodies.
struct Rewritten<T> {
    text: String,
    _original: T,
}

impl<T> AsRef<str> for Rewritten<T> {
    fn as_ref(&self) -> &str {
        &self.text
    }
}
