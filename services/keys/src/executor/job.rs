//! One operation on one device, and the batch that waits for it.

use std::sync::Arc;

use keywell_domain::{
    Claim, Claimed, DeviceRef, FallbackReport, FormatError, KeySet, Limits, Parcel, Record, Upload,
    Uploaded, answer_bytes,
};
use metrics::Counter;
use parking_lot::Mutex;
use tokio::{
    sync::{OwnedSemaphorePermit, oneshot},
    time::Instant,
};

use super::answer_room::{Share, too_large};
use crate::{Error, Result};

/// Each can run again on a fresh read, when its write lost a race.
pub enum Operation {
    Claim(Claim, Share),
    /// How large the answers to these claims would be.
    Measure(Vec<Claim>),
    Upload(Box<Upload>),
    ResetKeys,
    Delete,
    /// Only if nothing has happened to the device since it had this revision.
    DeleteAt {
        revision: u64,
    },
    /// Only a marker that still has this revision.
    Erase {
        revision: u64,
    },
    Relist,
    NoteCreation,
    Touch {
        below_revision: u64,
    },
    Report(Box<FallbackReport>),
    RequestForwarding,
    NoteForwarded(Box<Parcel>),
    TakeOver {
        taken: Box<KeySet>,
        is_all: bool,
        at_ms: u64,
    },
    HandBack,
    EndHandBack,
}

pub enum Answer {
    /// With the `signed_curve25519` keys that are left.
    Claimed(Claimed, u32),
    /// To a claim of last resort, for a device that isn't held.
    Keyless,
    Measured(usize),
    Uploaded(Box<Uploaded>),
    /// How many keys or devices were removed.
    Removed(u32),
    /// Whether keys wait to be given to the homeserver.
    Forwarding(bool),
    /// How many one-time keys were kept.
    TakenOver(u32),
    HandedBack(Box<KeySet>),
    Done,
}

impl Operation {
    /// Whether it can give a device its first record.
    pub fn may_create(&self) -> bool {
        matches!(self, Self::Upload(_) | Self::TakeOver { .. })
    }

    /// The outer error means that the record is damaged.
    pub fn apply(
        &mut self,
        device: &DeviceRef,
        record: &mut Record,
        limits: &Limits,
        at_ms: u64,
    ) -> Result<Result<Answer>, FormatError> {
        Ok(Ok(match self {
            Self::Claim(claim, _) if claim.is_last_resort && !record.is_held() => Answer::Keyless,
            Self::Claim(claim, share) => {
                match record
                    .claim_if(claim, at_ms, |keys| share.resize(answer_bytes(device, keys)))?
                {
                    Some(keys) => Answer::Claimed(keys, record.keys_left()),
                    None => return Ok(Err(too_large(limits).into())),
                }
            }
            Self::Measure(claims) => Answer::Measured(record.measure(device, claims)?),
            Self::Upload(upload) => match record.upload(upload, limits)? {
                Ok(uploaded) => Answer::Uploaded(Box::new(uploaded)),
                Err(rejection) => return Ok(Err(rejection.into())),
            },
            Self::ResetKeys => Answer::Removed(record.reset_keys(limits)?),
            Self::DeleteAt { revision }
                if record.revision() != *revision || record.is_changed() =>
            {
                Answer::Removed(0)
            }
            Self::Delete | Self::DeleteAt { .. } => Answer::Removed(record.delete(limits)?.into()),
            Self::Erase { revision } => {
                record.erase(*revision);
                Answer::Done
            }
            Self::Relist => {
                record.relist();
                Answer::Done
            }
            Self::NoteCreation => {
                record.note_creation();
                Answer::Done
            }
            Self::Touch { below_revision } => {
                record.touch(*below_revision);
                Answer::Done
            }
            Self::RequestForwarding => {
                record.request_forwarding()?;
                Answer::Forwarding(record.is_forwarding())
            }
            Self::NoteForwarded(parcel) => {
                record.note_forwarded(parcel)?;
                Answer::Forwarding(record.is_forwarding())
            }
            Self::TakeOver { taken, is_all, at_ms } => {
                Answer::TakenOver(record.take_over(taken, *is_all, *at_ms, limits)?)
            }
            Self::HandBack => Answer::HandedBack(Box::new(record.hand_back(at_ms)?)),
            Self::EndHandBack => Answer::Removed(record.end_hand_back(limits)?.into()),
            Self::Report(report) => {
                record.learn_from(report);
                Answer::Done
            }
        }))
    }
}

pub struct Job {
    pub operation: Operation,
    /// True only if the write in flight applies.
    pub provisional: Result<Answer>,
    batch: Arc<Batch>,
    index: usize,
}

/// Answers on their way to a caller. Keys that never get there count as burnt.
pub struct Answers {
    answers: Vec<Result<Answer>>,
    burnt_keys: Counter,
}

impl Answers {
    pub fn failed(count: usize, error: &Error, burnt_keys: &Counter) -> Self {
        let answers = (0..count).map(|_| Err(error.clone())).collect();
        Self { answers, burnt_keys: burnt_keys.clone() }
    }

    /// Copies its keys, since a long answer would keep the stocks of all its devices in memory.
    pub fn append(mut self, mut more: Self) -> Self {
        for answer in &mut more.answers {
            if let Ok(Answer::Claimed(keys, _)) = answer {
                keys.iter_mut().for_each(|issued| issued.key.detach());
            }
        }
        self.answers.extend(more.deliver());
        self
    }

    pub fn deliver(mut self) -> Vec<Result<Answer>> {
        std::mem::take(&mut self.answers)
    }
}

impl Drop for Answers {
    fn drop(&mut self) {
        if !self.answers.is_empty() {
            self.burnt_keys.increment(self.answers.iter().map(one_time_keys).sum());
        }
    }
}

fn one_time_keys(answer: &Result<Answer>) -> u64 {
    match answer {
        Ok(Answer::Claimed(keys, _)) => keys.iter().filter(|key| !key.is_fallback).count() as u64,
        _ => 0,
    }
}

/// Gathers the answers of one caller's jobs, which may finish in different tasks.
pub struct Batch {
    deadline: Instant,
    progress: Mutex<Progress>,
    /// Held until the last job is done, even if the caller has gone.
    _admission: Arc<OwnedSemaphorePermit>,
}

struct Progress {
    answers: Answers,
    missing: usize,
    caller: Option<oneshot::Sender<()>>,
}

impl Batch {
    /// The batch, and a wait that ends with its last job or at `deadline`.
    pub fn new(
        size: usize,
        deadline: Instant,
        admission: Arc<OwnedSemaphorePermit>,
        burnt_keys: &Counter,
    ) -> (Arc<Self>, impl Future<Output = Answers> + use<>) {
        let (caller, done) = oneshot::channel();
        let answers = Answers::failed(size, &Error::TimedOut, burnt_keys);
        let progress = Mutex::new(Progress { answers, missing: size, caller: Some(caller) });
        let batch = Arc::new(Self { deadline, progress, _admission: admission });
        (batch.clone(), async move {
            // One slow device must not cost the caller the keys that the others gave.
            tokio::time::timeout_at(deadline, done).await.ok();
            let progress = &mut *batch.progress.lock();
            let late = if progress.missing == 0 { 0 } else { size };
            let late = Answers::failed(late, &Error::TimedOut, &progress.answers.burnt_keys);
            std::mem::replace(&mut progress.answers, late)
        })
    }
}

impl Job {
    pub fn new(operation: Operation, batch: Arc<Batch>, index: usize) -> Self {
        Self { operation, provisional: Err(Error::TimedOut), batch, index }
    }

    /// Whether nobody would get its keys any more.
    pub fn is_abandoned(&self, now: Instant) -> bool {
        now >= self.batch.deadline
            || self.batch.progress.lock().caller.as_ref().is_none_or(oneshot::Sender::is_closed)
    }

    pub fn one_time_keys(&self) -> u64 {
        one_time_keys(&self.provisional)
    }

    pub fn fail(mut self, error: Error) {
        self.provisional = Err(error);
        self.confirm();
    }

    /// The only way by which an answer reaches a caller.
    pub fn confirm(self) {
        let mut progress = self.batch.progress.lock();
        progress.answers.answers[self.index] = self.provisional;
        progress.missing -= 1;
        if progress.missing == 0
            && let Some(caller) = progress.caller.take()
        {
            caller.send(()).ok();
        }
    }
}
