//! Stores the homeserver's transactions. Those that come during one write share the next.

use std::{borrow::Cow, collections::VecDeque, sync::Arc};

use keywell_domain::{Rejection, without_private_name};
use tokio::{sync::oneshot, time::Instant};

use super::{
    Relay,
    append::{BacklogLimits, Candidate, Verdict},
    arrival::Arrival,
    body::Body,
    monitor,
    queue::MAX_GROUP,
};
use crate::{Error, Result};

const MAX_ID_BYTES: usize = 255;

/// The transactions that wait for this replica's next write, oldest first.
#[derive(Default)]
pub struct Intake {
    waiting: VecDeque<(Candidate, Caller)>,
    has_writer: bool,
}

struct Caller {
    reply: oneshot::Sender<Result<()>>,
    deadline: Instant,
}

impl Intake {
    /// Callers that were told of a timeout would pile up behind a store that doesn't answer.
    fn drop_overdue(&mut self) {
        let now = Instant::now();
        while self.waiting.front().is_some_and(|(_, caller)| caller.deadline <= now) {
            self.waiting.pop_front();
        }
    }

    /// Says whether a writer must be started.
    fn join(&mut self, candidate: Candidate, caller: Caller) -> bool {
        self.drop_overdue();
        self.waiting.push_back((candidate, caller));
        !std::mem::replace(&mut self.has_writer, true)
    }

    /// After `None`, the writer must end.
    fn next_group(&mut self) -> Option<(Vec<Candidate>, Vec<Caller>)> {
        self.drop_overdue();
        self.has_writer = !self.waiting.is_empty();
        let count = self.waiting.len().min(MAX_GROUP);
        self.has_writer.then(|| self.waiting.drain(..count).unzip())
    }
}

impl Caller {
    fn answer(self, verdict: Verdict) {
        match verdict {
            Ok(true) => monitor::count_received("stored"),
            Ok(false) => monitor::count_received("duplicate"),
            Err(Error::BacklogFull(_)) => monitor::count_received("refused"),
            Err(_) => {}
        }
        self.reply.send(verdict.map(drop)).ok();
    }
}

impl Relay {
    /// Returns once the transaction is durable, or is known to be a retry of one that is.
    /// Overload never sheds it, and it is stored even if the caller goes away: Synapse would
    /// send it again without its to-device messages.
    pub async fn accept(
        self: &Arc<Self>,
        id: String,
        json: impl AsRef<str> + Send + Sync + 'static,
    ) -> Result<()> {
        self.keys.check_epoch()?;
        let candidate = self.candidate(id, json)?;
        let deadline = Instant::now() + self.keys.settings().request_timeout;
        let (reply, answer) = oneshot::channel();
        if self.intake.lock().join(candidate, Caller { reply, deadline }) {
            self.keys.spawn(self.clone().write_groups());
        }
        match tokio::time::timeout_at(deadline, answer).await {
            Ok(Ok(stored)) => stored,
            _ => Err(Error::TimedOut),
        }
    }

    fn candidate(
        &self,
        id: String,
        json: impl AsRef<str> + Send + Sync + 'static,
    ) -> Result<Candidate> {
        if id.len() > MAX_ID_BYTES {
            let problem = format!("A transaction ID may have at most {MAX_ID_BYTES} bytes");
            return Err(Rejection::TooLarge(problem).into());
        }
        let json: Arc<dyn AsRef<str> + Send + Sync> = match without_private_name(json.as_ref()) {
            Cow::Owned(text) => Arc::new(Rewritten { text, _original: json }),
            Cow::Borrowed(_) => Arc::new(json),
        };
        let body = Body::parse((*json).as_ref().as_bytes()).map_err(|error| {
            Rejection::Malformed(format!("The transaction is not JSON: {error}"))
        })?;
        body.users_with_changed_devices()
            .for_each(|user_id| self.keys.suspect_deleted_devices(&user_id));
        Ok(Candidate { arrival: Arrival::new(id, &body), json: json.clone() })
    }

    async fn write_groups(self: Arc<Self>) {
        let limits = BacklogLimits {
            transactions: self.settings.max_backlog_transactions,
            bytes: self.settings.max_backlog_bytes,
        };
        loop {
            let Some((mut group, mut callers)) = self.intake.lock().next_group() else { return };
            while !group.is_empty() {
                let appended = self.log.append(&group, limits).await;
                let verdicts = appended.unwrap_or_else(|error| vec![Err(error); group.len()]);
                // Also after a failure, since a write in doubt may have applied.
                self.appended.notify_one();
                group.drain(..verdicts.len());
                for (caller, verdict) in callers.drain(..verdicts.len()).zip(verdicts) {
                    caller.answer(verdict);
                }
            }
        }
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
