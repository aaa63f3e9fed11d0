//! What workers write: taking a shard, and acknowledging. All of a replica's share one write.

use std::sync::Arc;

use keywell_domain::Rejection;
use keywell_store::Shard;
use tokio::time::Instant;

use super::{
    Mailbox,
    acks::{Acks, Holder},
    receipt::Receipt,
};
use crate::{Error, Result, group_commit::Caller};

/// The highest `shard_count`. It bounds the list of holders, and the labels of metrics.
pub const MAX_SHARDS: u32 = 1024;
/// They must fit one register. A worker that acknowledges in order has one.
const MAX_RANGES: usize = 16_384;
const MAX_GROUP: usize = 1024;

#[derive(Clone, Debug, thiserror::Error)]
pub enum WorkerError {
    /// Its stream or its receipt is stale.
    #[error(
        "A newer stream has taken over shard {} of {}, or some of its users, and gets what was not acknowledged",
        .0.index, .0.count
    )]
    TakenOver(Shard),
    /// Its receipt is not for these messages.
    #[error("This receipt is from another store, or from before a restore")]
    Foreign,
    #[error("To-device messages go to the bridge: start keywell with --to-device-delivery workers")]
    Off,
    #[error(transparent)]
    Failed(#[from] Error),
}

type Granted = Result<(), WorkerError>;

pub enum Request {
    Take { shard: Shard, holder: Holder, resumes: bool, origin: u64 },
    Acknowledge(Receipt),
}

impl Request {
    fn apply(&self, acks: &mut Acks) -> Granted {
        match self {
            &Self::Take { shard, holder, resumes, origin } => {
                acks.move_to(origin);
                if resumes && acks.has_rival(shard, holder.worker) {
                    return Err(WorkerError::TakenOver(shard));
                }
                acks.hand_over(shard, holder);
            }
            Self::Acknowledge(Receipt { shard, term, numbers, .. }) => {
                if !acks.is_held_by(*shard, *term) {
                    return Err(WorkerError::TakenOver(*shard));
                }
                let follows_on =
                    numbers.start == 0 || acks.covers(*shard, &(numbers.start - 1..numbers.start));
                if !follows_on && acks.all_ranges().count() >= MAX_RANGES {
                    let problem = "Too many answers are acknowledged out of order: first acknowledge the earlier ones";
                    return Err(Error::Unavailable(problem.into()).into());
                }
                acks.add(*shard, numbers.clone());
            }
        }
        Ok(())
    }
}

impl Mailbox {
    /// Returns once the answer's messages can't come again. Repeating it does no harm.
    pub async fn acknowledge(self: &Arc<Self>, receipt: &[u8]) -> Granted {
        let problem = || Rejection::Malformed("`receipt` is not one that keywell sent".into());
        let receipt = Receipt::decode(receipt).ok_or_else(|| Error::from(problem()))?;
        // An older copy of a store has its identity, but not its latest messages.
        let (end, head) = (receipt.numbers.end, &self.queue.head);
        if receipt.origin != self.keys.origin()
            || (end > head.latest().value.next && end > head.read().await?.value.next)
        {
            return Err(WorkerError::Foreign);
        }
        self.request(Request::Acknowledge(receipt)).await
    }

    pub(super) async fn request(self: &Arc<Self>, request: Request) -> Granted {
        self.keys.check_epoch()?;
        let start = || drop(self.context.tasks.spawn(self.clone().write_requests()));
        let answer = self.requests.submit(request, self.keys.request_timeout(), start);
        answer.await.unwrap_or(Err(Error::TimedOut.into()))
    }

    async fn write_requests(self: Arc<Self>) {
        while let Some((group, callers)) = self.requests.next_group(MAX_GROUP) {
            let started = Instant::now();
            let written = self.write_group(&group, &callers).await;
            let verdicts = written.unwrap_or_else(|error| vec![Err(error.into()); group.len()]);
            callers.into_iter().zip(verdicts).for_each(|(caller, verdict)| caller.answer(verdict));

            // Another replica must read before it can write, and would otherwise always be late.
            let store = &self.context.store;
            store.give_way(started.elapsed().min(store.stays_current_for())).await;
        }
    }

    async fn write_group(
        &self,
        group: &[Request],
        callers: &[Caller<Granted>],
    ) -> Result<Vec<Granted>> {
        let apply_all = |acks: &mut Acks| {
            let verdicts = group.iter().zip(callers).map(|(request, caller)| match request {
                // It may have connected again by now, and must not displace itself.
                Request::Take { .. } if caller.is_gone() => Err(Error::TimedOut.into()),
                request => request.apply(acks),
            });
            verdicts.collect()
        };
        self.acks.edit_unread().await.update(apply_all).await
    }
}
