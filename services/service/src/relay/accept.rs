//! Stores a transaction of the homeserver.

use std::sync::Arc;

use keywell_domain::{Rejection, without_private_name};

use super::{
    Relay,
    arrival::Arrival,
    body::Body,
    log::{Delivery, Queue},
    monitor,
};
use crate::{Error, Result};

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
        let relay = self.clone();
        self.keys.check_epoch()?;
        let storing = self.keys.spawn(async move {
            let json = without_private_name(json.as_ref());
            let stored = relay.store_unless_known(&id, &json).await;
            // Also after a failure, since a write in doubt may have applied.
            relay.appended.notify_one();
            stored
        });
        match tokio::time::timeout(self.keys.settings().request_timeout, storing).await {
            Ok(Ok(stored)) => stored,
            _ => Err(Error::TimedOut),
        }
    }

    async fn store_unless_known(&self, id: &str, json: &str) -> Result<()> {
        if id.len() > MAX_ID_BYTES {
            let problem = format!("A transaction ID may have at most {MAX_ID_BYTES} bytes");
            return Err(Rejection::TooLarge(problem).into());
        }
        let body = Body::parse(json.as_bytes()).map_err(|error| {
            Rejection::Malformed(format!("The transaction is not JSON: {error}"))
        })?;
        body.users_with_changed_devices()
            .for_each(|user_id| self.keys.suspect_deleted_devices(&user_id));
        let arrival = Arrival::new(id, &body);
        let admit = |queue: &Queue, delivery: &Delivery| {
            let is_own = delivery.outbox.front().is_some_and(|frozen| frozen.id == id);
            if is_own || id.starts_with(super::PROBE_PREFIX) {
                let problem = "keywell sent this itself: --bridge-url must be the bridge's address, not keywell's";
                return Err(Rejection::Malformed(problem.into()).into());
            }
            self.check_backlog(queue, delivery, json.len())
        };
        // Callers that gave up would pile up behind a store that doesn't answer.
        let patience = self.keys.settings().request_timeout;
        let turn = tokio::time::timeout(patience, self.appending.lock()).await;
        let _turn = turn.map_err(|_| Error::TimedOut)?;
        let is_new = self.log.enqueue(&arrival, json.as_bytes(), admit).await?;
        monitor::count_received(if is_new { "stored" } else { "duplicate" });
        Ok(())
    }

    fn check_backlog(&self, queue: &Queue, delivery: &Delivery, more_bytes: usize) -> Result<()> {
        let transactions = queue.next.saturating_sub(delivery.next);
        let bytes = queue.total_bytes.saturating_sub(delivery.total_bytes) + more_bytes as u64;
        let flag = if transactions >= self.settings.max_backlog_transactions {
            "--max-backlog-transactions"
        } else if transactions > 0 && bytes > self.settings.max_backlog_bytes {
            "--max-backlog-bytes"
        } else {
            return Ok(());
        };
        monitor::count_received("refused");
        Err(Error::BacklogFull(flag))
    }
}
