//! One operation on one device, and the batch that waits for it.

use std::sync::Arc;

use keywell_domain::{Claim, Claimed, FormatError, Limits, Record, Upload, Uploaded};
use parking_lot::Mutex;
use tokio::{
    sync::{OwnedSemaphorePermit, oneshot},
    time::Instant,
};

use crate::{Error, Result};

/// Each can run again on a fresh read, when its write lost a race.
pub enum Operation {
    Claim(Claim),
    Upload(Box<Upload>),
    ResetKeys,
    Delete,
}

pub enum Answer {
    Claimed(Claimed),
    Uploaded(Box<Uploaded>),
    /// How many keys or devices were removed.
    Removed(u32),
}

impl Operation {
    /// The outer error means that the record is damaged.
    pub fn apply(
        &self,
        record: &mut Record,
        limits: &Limits,
    ) -> Result<Result<Answer>, FormatError> {
        Ok(Ok(match self {
            Self::Claim(claim) => Answer::Claimed(record.claim(claim)?),
            Self::Upload(upload) => match record.upload(upload, limits)? {
                Ok(uploaded) => Answer::Uploaded(Box::new(uploaded)),
                Err(rejection) => return Ok(Err(rejection.into())),
            },
            Self::ResetKeys => Answer::Removed(record.reset_keys(limits)?),
            Self::Delete => Answer::Removed(record.delete(limits)?.into()),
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

/// Gathers the answers of one caller's jobs, which may finish in different tasks.
pub struct Batch {
    deadline: Instant,
    progress: Mutex<Progress>,
    /// Held until the last job is done, even if the caller has gone.
    _admission: OwnedSemaphorePermit,
}

struct Progress {
    answers: Vec<Result<Answer>>,
    missing: usize,
    caller: Option<oneshot::Sender<Vec<Result<Answer>>>>,
}

impl Batch {
    pub fn new(
        size: usize,
        deadline: Instant,
        admission: OwnedSemaphorePermit,
    ) -> (Arc<Self>, oneshot::Receiver<Vec<Result<Answer>>>) {
        let (caller, answers) = oneshot::channel();
        let progress = Progress {
            answers: failures(size, &Error::TimedOut),
            missing: size,
            caller: Some(caller),
        };
        (
            Arc::new(Self { deadline, progress: Mutex::new(progress), _admission: admission }),
            answers,
        )
    }
}

pub fn failures(count: usize, error: &Error) -> Vec<Result<Answer>> {
    (0..count).map(|_| Err(error.clone())).collect()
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

    pub fn one_time_keys(&self) -> usize {
        match &self.provisional {
            Ok(Answer::Claimed(keys)) => keys.iter().filter(|key| !key.is_fallback).count(),
            _ => 0,
        }
    }

    pub fn fail(mut self, error: Error) {
        self.provisional = Err(error);
        self.confirm();
    }

    /// The only way by which an answer reaches a caller.
    pub fn confirm(self) {
        let mut progress = self.batch.progress.lock();
        progress.answers[self.index] = self.provisional;
        progress.missing -= 1;
        if progress.missing == 0
            && let Some(caller) = progress.caller.take()
        {
            caller.send(std::mem::take(&mut progress.answers)).ok();
        }
    }
}
