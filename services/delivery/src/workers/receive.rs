//! One worker's stream. It keeps only a position, so a slow worker costs no memory.

use std::{ops::Range, sync::Arc, time::Duration};

use keywell_domain::{FormatError, Rejection};
use keywell_store::Shard;
use tokio::time::{Instant, sleep, sleep_until};

use super::{
    MAX_SHARDS, Mailbox, WorkerError,
    acks::Holder,
    monitor::{self, Connected},
    receipt::Receipt,
    requests::Request,
    search::Search,
};
use crate::Error;

/// The proto promises these numbers.
const MESSAGES_AN_ANSWER: usize = 1000;
const MAX_UNACKNOWLEDGED: usize = 256;
/// While the worker is busy, messages gather for so long, since each answer costs it a write.
const LINGER: Duration = Duration::from_millis(100);
/// How soon an idle stream looks for what other replicas have written.
const POLL: Duration = Duration::from_millis(100);
/// A stream answers once a beat unless it has a backlog. All of a replica's keep the same beat, so
/// that their acknowledgements share a write.
const BEAT: Duration = Duration::from_millis(50);

/// Some of a shard's messages, oldest first.
pub struct Answer {
    /// Each as the homeserver sent it.
    pub messages: Vec<String>,
    pub receipt: Vec<u8>,
}

/// Who asks for a shard.
#[derive(Clone, Copy, Default)]
pub struct Worker {
    /// Its own choice.
    pub id: u64,
    /// It has had the shard, and must not displace whoever took over from it.
    pub resumes: bool,
}

pub struct Receiver {
    mailbox: Arc<Mailbox>,
    term: u64,
    search: Search,
    answered_until: u64,
    unacknowledged: Vec<Range<u64>>,
    next_beat: Instant,
    lingers_until: Instant,
    _connected: (Connected, Arc<()>),
}

impl Mailbox {
    /// Takes a shard over from every stream that has any of its users.
    pub async fn receiver(
        self: &Arc<Self>,
        shard: Shard,
        worker: Worker,
    ) -> Result<Receiver, WorkerError> {
        if shard.count.get() > MAX_SHARDS {
            let problem = format!("`shard_count` may be at most {MAX_SHARDS}");
            return Err(Error::from(Rejection::TooLarge(problem)).into());
        }
        if !self.is_on() {
            return Err(WorkerError::Off);
        }
        let term = rand::random();
        let (holder, origin) = (Holder { worker: worker.id, term }, self.keys.origin());
        self.request(Request::Take { shard, holder, resumes: worker.resumes, origin }).await?;
        Ok(Receiver {
            mailbox: self.clone(),
            term,
            search: Search::new(shard),
            answered_until: 0,
            unacknowledged: Vec::new(),
            next_beat: Instant::now(),
            lingers_until: Instant::now(),
            _connected: (Connected::to(shard), self.streams.clone()),
        })
    }
}

impl Receiver {
    /// Waits until there are messages. After an error, drop it.
    pub async fn next(&mut self) -> Result<Answer, WorkerError> {
        let (mailbox, shard) = (self.mailbox.clone(), self.search.shard);
        if self.next_beat > Instant::now() {
            sleep_until(self.next_beat).await;
        }
        loop {
            mailbox.keys.check_epoch()?;
            let mut changes = (mailbox.queue.head.subscribe(), mailbox.acks.subscribe());
            let (_, acks) = tokio::try_join!(mailbox.queue.head.recent(), mailbox.acks.recent())?;
            let acks = &acks.value;
            if !acks.is_held_by(shard, self.term) {
                return Err(WorkerError::TakenOver(shard));
            }
            let until = acks.until(shard);
            self.unacknowledged.retain(|it| it.end > until && !acks.covers(shard, it));
            if self.may_answer() {
                let (found, has_more) =
                    self.search.step(&mailbox, acks, MESSAGES_AN_ANSWER).await?;
                if !found.is_empty() {
                    crate::trace::messages(
                        mailbox.keys.tracer(),
                        "sent to a worker",
                        found.iter().map(|it| &*it.body),
                    );
                    let json = found.iter().map(|it| String::from_utf8(it.body.to_vec()));
                    let json = json
                        .collect::<Result<_, _>>()
                        .map_err(|_| Error::from(FormatError::Damaged("a message")))?;
                    return Ok(self.answer(json, has_more));
                } else if has_more {
                    tokio::task::yield_now().await;
                    continue;
                }
            }
            tokio::select! {
                biased;
                _ = changes.0.changed() => {}
                _ = changes.1.changed() => {}
                () = sleep(POLL) => {}
            }
        }
    }

    fn may_answer(&self) -> bool {
        match self.unacknowledged.len() {
            0 => true,
            count => count < MAX_UNACKNOWLEDGED && Instant::now() >= self.lingers_until,
        }
    }

    fn answer(&mut self, messages: Vec<String>, has_more: bool) -> Answer {
        let Search { shard, position } = self.search;
        let numbers = std::mem::replace(&mut self.answered_until, position)..position;
        self.unacknowledged.push(numbers.clone());
        let (now, started) = (Instant::now(), self.mailbox.started);
        let into_beat = Duration::from_nanos_u128((now - started).as_nanos() % BEAT.as_nanos());
        (self.next_beat, self.lingers_until) = match has_more {
            true => (now, now),
            false => (now + BEAT - into_beat, now + LINGER),
        };
        monitor::count("sent", messages.len());
        let receipt =
            Receipt { origin: self.mailbox.keys.origin(), shard, term: self.term, numbers };
        Answer { messages, receipt: receipt.encode() }
    }
}
