//! Group commit: the requests that come during one write share the next.

use std::{collections::VecDeque, time::Duration};

use parking_lot::Mutex;
use tokio::{sync::oneshot, time::Instant};

/// The items that wait for this replica's next write, oldest first, each for an answer `A`.
pub struct GroupCommit<T, A>(Mutex<Waiting<T, A>>);

struct Waiting<T, A> {
    items: VecDeque<(T, Caller<A>)>,
    has_writer: bool,
}

pub struct Caller<A> {
    reply: oneshot::Sender<A>,
    deadline: Instant,
}

impl<T, A> Default for GroupCommit<T, A> {
    fn default() -> Self {
        Self(Mutex::new(Waiting { items: VecDeque::new(), has_writer: false }))
    }
}

impl<T, A> Waiting<T, A> {
    /// Callers that were told of a timeout would pile up behind a store that doesn't answer.
    fn drop_overdue(&mut self) {
        let now = Instant::now();
        while self.items.front().is_some_and(|(_, caller)| caller.deadline <= now) {
            self.items.pop_front();
        }
    }
}

impl<T, A> GroupCommit<T, A> {
    /// Queues the item at once, whether or not its answer is awaited. That is `None` if it is late.
    pub fn submit<S: FnOnce()>(
        &self,
        item: T,
        patience: Duration,
        start_writer: S,
    ) -> impl Future<Output = Option<A>> + use<T, A, S> {
        let ((reply, answer), deadline) = (oneshot::channel(), Instant::now() + patience);
        let had_writer = {
            let mut waiting = self.0.lock();
            waiting.drop_overdue();
            waiting.items.push_back((item, Caller { reply, deadline }));
            std::mem::replace(&mut waiting.has_writer, true)
        };
        if !had_writer {
            start_writer();
        }
        async move { tokio::time::timeout_at(deadline, answer).await.ok()?.ok() }
    }

    /// After `None`, the writer must end.
    pub fn next_group(&self, most: usize) -> Option<(Vec<T>, Vec<Caller<A>>)> {
        let mut waiting = self.0.lock();
        waiting.drop_overdue();
        waiting.has_writer = !waiting.items.is_empty();
        let count = waiting.items.len().min(most);
        waiting.has_writer.then(|| waiting.items.drain(..count).unzip())
    }
}

impl<A> Caller<A> {
    pub fn answer(self, answer: A) {
        self.reply.send(answer).ok();
    }

    pub fn is_gone(&self) -> bool {
        self.reply.is_closed()
    }
}
