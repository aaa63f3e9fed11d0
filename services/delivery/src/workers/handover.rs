//! Looks after the mailbox, and takes over the messages that can't stay there.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::upkeep::{Parcel, Upkeep};
use crate::{
    Relay, Result,
    json::letters::put_back,
    note_store_failure,
    queue::aside::{Aside, Label},
};

/// Starts the origin of an item that was set aside from the mailbox.
pub const FROM_MAILBOX: &str = "messages-";
const ROUND: Duration = Duration::from_millis(500);
/// With the mailbox off and empty, only a replica with another setting can fill it.
const IDLE_ROUND: Duration = Duration::from_secs(5);
const PATIENCE_AT_START: Duration = Duration::from_secs(3);

impl Relay {
    /// With the mailbox off, puts what waits there into the queue, ahead of any newer message.
    /// What is left after a few seconds follows later.
    pub async fn take_back_messages(&self) {
        let mut upkeep = Upkeep::new(self.control.mailbox.clone());
        if !self.control.mailbox.is_on()
            && let Err(error) = self.tend(&mut upkeep, PATIENCE_AT_START).await
        {
            note_store_failure(&error);
        }
    }

    /// Never returns.
    pub(crate) async fn tend_mailbox(&self) {
        let mut upkeep = Upkeep::new(self.control.mailbox.clone());
        loop {
            let is_in_use = self.tend(&mut upkeep, ROUND * 4).await.unwrap_or_else(|error| {
                note_store_failure(&error);
                true
            });
            sleep(if is_in_use || self.control.mailbox.is_on() { ROUND } else { IDLE_ROUND }).await;
        }
    }

    /// Says whether the mailbox held anything.
    async fn tend(&self, upkeep: &mut Upkeep, time: Duration) -> Result<bool> {
        let (is_in_use, until) = (upkeep.round().await?, Instant::now() + time);
        while Instant::now() < until
            && let Some(parcel) = upkeep.next_parcel().await?
        {
            match self.take_over(&parcel).await {
                Ok(outcome) => upkeep.forget(parcel, outcome).await?,
                // It has its own alert.
                Err(crate::Error::AsideFull(_)) => break,
                Err(error) => return Err(error),
            }
        }
        Ok(is_in_use)
    }

    /// Stores a parcel under a name by which a second try is known, and says where.
    async fn take_over(&self, parcel: &Parcel) -> Result<&'static str> {
        let origin = format!("{FROM_MAILBOX}{}-{}", parcel.numbers.start, parcel.numbers.end);
        let (body, reason) = match &parcel.content {
            Ok(letters) if letters.is_empty() => return Ok("set_aside"),
            Ok(letters) if !self.control.mailbox.is_on() => {
                self.control.requeue(origin, put_back(letters)).await?;
                return Ok("to_bridge");
            }
            Ok(letters) => (
                put_back(letters).into_bytes(),
                format!(
                    "the oldest {} messages for workers, at --max-waiting-message-bytes",
                    letters.len()
                ),
            ),
            Err(remains) => (remains.clone(), "a page of messages for workers is damaged".into()),
        };
        // A second try may find fewer messages waiting, and a stored body never changes.
        let label = Label::new(format!("{origin}-{}", body.len()), reason);
        Aside(self.store()).add(label, &body, self.settings.aside).await?;
        Ok("set_aside")
    }
}
