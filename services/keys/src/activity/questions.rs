//! Asks all replicas what only they know, through one register that each reads once a second.
//!
//! So it works wherever the store does: without forwarding, and from a command.

use std::time::Duration;

use foldhash::HashMap;
use keywell_domain::DeviceRef;
use keywell_store::{Name, Register, now_ms};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use super::{Activity, Events, tracer::Tap};
use crate::{Error, Result};

pub const QUESTIONS: Register<Vec<Question>> =
    Register::new(Name::Stays("questions")).or_afresh().sparse();

/// With the next, they fit the register.
const MAX_QUESTIONS: usize = 8;
const MAX_ANSWER_BYTES: usize = 96 << 10;
const IDLE_POLL: Duration = Duration::from_secs(1);
pub const POLL: Duration = Duration::from_millis(200);
/// For replicas that aren't listed, or are slow.
const PATIENCE: Duration = Duration::from_secs(2);
/// A question whose asker has gone is dropped after this.
const TERM_MS: u64 = 10_000;

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Topic {
    /// From now on, of the user with this hash.
    Events(u64),
    /// Of a user's device.
    Troubles(String, String),
    DrainedSince(u64),
}

#[derive(Serialize, Deserialize)]
pub struct Question {
    id: u64,
    until_ms: u64,
    topic: Topic,
    /// The replicas that have taken it up.
    replicas: usize,
    answer: Events,
}

impl Question {
    fn is_open(&self) -> bool {
        self.until_ms.abs_diff(now_ms() + TERM_MS) < TERM_MS
    }

    fn add(&mut self, more: &Events) {
        let size = |event| serde_json::to_vec(event).map_or(0, |json| json.len());
        let mut bytes = 0;
        let fitting = self.answer.events.iter().chain(&more.events).take_while(|event| {
            bytes += size(*event);
            bytes <= MAX_ANSWER_BYTES
        });
        let added = fitting.count().saturating_sub(self.answer.events.len());
        self.answer.events.extend_from_slice(&more.events[..added]);
        self.answer.left_out += more.left_out + (more.events.len() - added) as u64;
    }
}

/// An open question.
pub struct Asked {
    activity: Activity,
    id: u64,
    /// Listed replicas that didn't take it up in time.
    pub silent_replicas: usize,
}

impl Activity {
    /// What this replica knows now, and the tap for whatever follows.
    pub(super) fn answer(&self, topic: &Topic) -> (Events, Option<Tap>) {
        let executor = &self.executor;
        match topic {
            Topic::Events(user) => (Events::default(), Some(executor.tracer.tap(*user))),
            Topic::Troubles(user, device) => {
                (executor.troubles.of(&DeviceRef::stored(user, device)), None)
            }
            Topic::DrainedSince(since_ms) => (executor.troubles.drained_since(*since_ms), None),
        }
    }

    /// Returns once the replicas have taken the question up.
    pub(super) async fn ask(&self, topic: Topic) -> Result<Asked> {
        let (store, id) = (&*self.executor.store, rand::random());
        let add = |all: &mut Vec<Question>| {
            all.retain(|it| it.is_open() && it.id != id);
            if all.len() == MAX_QUESTIONS {
                return Err(Error::Unavailable(format!(
                    "{MAX_QUESTIONS} traces and inspections are under way: try again"
                )));
            }
            let until_ms = now_ms() + TERM_MS;
            all.push(Question {
                id,
                until_ms,
                topic: topic.clone(),
                replicas: 0,
                answer: Events::default(),
            });
            Ok(())
        };
        QUESTIONS.try_update(store, add).await?;
        let (until, listed) = (Instant::now() + PATIENCE, store.report().await?.replicas.len());
        let mut replicas = 0;
        while (listed == 0 || replicas < listed) && Instant::now() < until {
            sleep(POLL).await;
            replicas = QUESTIONS
                .get(store)
                .await?
                .iter()
                .find(|it| it.id == id)
                .map_or(0, |it| it.replicas);
        }
        Ok(Asked { activity: self.clone(), id, silent_replicas: listed.saturating_sub(replicas) })
    }

    /// A replica's part. It returns only if no other process can have the store.
    pub async fn answer_questions(&self) {
        let mut taps = HashMap::default();
        while self.executor.store.is_shared() {
            sleep(if taps.is_empty() { IDLE_POLL } else { POLL }).await;
            if let Err(error) = self.answer_open_questions(&mut taps).await {
                tracing::debug!(%error, "can't answer other replicas' questions");
            }
        }
    }

    async fn answer_open_questions(&self, taps: &mut HashMap<u64, Option<Tap>>) -> Result<()> {
        let store = &*self.executor.store;
        let (open, expired): (Vec<_>, Vec<_>) =
            QUESTIONS.get(store).await?.into_iter().partition(Question::is_open);
        taps.retain(|id, _| open.iter().any(|it| it.id == *id));
        let mut answers = HashMap::default();
        for Question { id, topic, .. } in open {
            match taps.get(&id) {
                None => {
                    let (events, tap) = self.answer(&topic);
                    taps.insert(id, tap);
                    answers.insert(id, (1, events));
                }
                Some(tap) => answers.extend(
                    tap.iter().map(|it| (id, (0, it.take()))).filter(|it| !it.1.1.is_empty()),
                ),
            }
        }
        if answers.is_empty() && expired.is_empty() {
            return Ok(());
        }
        let add = |all: &mut Vec<Question>| {
            all.retain(Question::is_open);
            for question in all {
                if let Some((replicas, events)) = answers.get(&question.id) {
                    question.replicas += replicas;
                    question.add(events);
                }
            }
        };
        Ok(QUESTIONS.update(store, add).await?)
    }
}

impl Asked {
    /// What has been answered since the last call. The question stays open if `has_more`.
    pub async fn take(&self, has_more: bool) -> Result<Events> {
        let take = |all: &mut Vec<Question>| {
            let question = all.iter_mut().find(|it| it.id == self.id);
            let question = question.ok_or_else(|| {
                Error::Unavailable("The replicas have dropped the question: try again".into())
            })?;
            if question.until_ms < now_ms() + TERM_MS * 3 / 4 {
                question.until_ms = now_ms() + TERM_MS;
            }
            let answer = std::mem::take(&mut question.answer);
            all.retain(|it| has_more || it.id != self.id);
            Ok(answer)
        };
        QUESTIONS.try_update(&*self.activity.executor.store, take).await
    }
}
