//! When the homeserver last answered this replica.

use std::time::Duration;

use keywell_store::now_ms;
use tokio::time::timeout;

use super::HomeserverSync;
use crate::{Error, Result};

/// However often anyone wants to know, it is asked only this often.
const FRESH_MS: u64 = 5000;

/// Times are in milliseconds since 1970.
#[derive(Clone, Copy, Debug, Default)]
pub struct Contact {
    pub answered_ms: Option<u64>,
    /// Of the first question since that answer.
    pub unanswered_since_ms: Option<u64>,
    /// The last question ended in an error.
    pub is_failing: bool,
    probed_ms: u64,
}

impl Contact {
    /// A question that is older than this is not just on its way.
    pub const OVERDUE: Duration = Duration::from_secs(2);
}

impl HomeserverSync {
    /// Asks it first, unless that was done a moment ago. `None` without a homeserver.
    pub async fn contact(&self) -> Option<Contact> {
        let (homeserver, sync) = (self.homeserver.clone()?, self.clone());
        let is_due = {
            let probed_ms = &mut self.contact.lock().probed_ms;
            let is_due = now_ms().abs_diff(*probed_ms) >= FRESH_MS;
            *probed_ms = if is_due { now_ms() } else { *probed_ms };
            is_due
        };
        if is_due {
            let probe = tokio::spawn(async move { sync.ask_witness(&*homeserver).await });
            // A little over, so that a silent one is overdue by then.
            timeout(Contact::OVERDUE.mul_f64(1.1), probe).await.ok();
        }
        Some(*self.contact.lock())
    }

    pub(super) async fn noting_contact<T>(
        &self,
        question: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        self.contact.lock().unanswered_since_ms.get_or_insert(now_ms());
        let answer = question.await;
        let mut contact = self.contact.lock();
        contact.is_failing = answer.as_ref().is_err_and(|error| !is_a_working_homeservers(error));
        if !contact.is_failing {
            (contact.answered_ms, contact.unanswered_since_ms) = (Some(now_ms()), None);
        }
        answer
    }
}

fn is_a_working_homeservers(error: &Error) -> bool {
    let Error::Homeserver(error) = error else { return false };
    !error.is_temporary() && error.errcode().is_some_and(|code| code != "M_UNKNOWN_TOKEN")
}
