//! Bodies that keep track of who keeps whom waiting.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use axum::{BoxError, body::Body};
use bytes::Bytes;
use hyper::body::{Body as HttpBody, Frame, SizeHint};
use keywell_transport::{Pace, SlowReader};
use tokio::{
    sync::watch,
    time::{Instant, Sleep, sleep, sleep_until},
};

/// hyper queues up to 16 pieces of any size, out of sight.
const PIECE_BYTES: usize = 8 << 10;

/// The error of a [`Paced`] body whose sender fell behind.
#[derive(Debug, thiserror::Error)]
#[error("the body stopped arriving")]
pub struct Stalled;

impl Stalled {
    pub fn caused(error: &(dyn std::error::Error + 'static)) -> bool {
        std::iter::successors(Some(error), |&error| error.source()).any(|it| it.is::<Self>())
    }
}

/// A body that fails when its sender doesn't keep pace. Time in which nobody reads it is free.
pub struct Paced {
    body: Body,
    pace: Pace,
    waiting: Option<(Instant, Pin<Box<Sleep>>)>,
}

impl Paced {
    pub fn new(body: Body, pace: Pace) -> Self {
        Self { body, pace, waiting: None }
    }
}

impl HttpBody for Paced {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let Self { body, pace, waiting } = &mut *self;
        let Poll::Ready(frame) = Pin::new(body).poll_frame(cx) else {
            let start = || (Instant::now(), Box::pin(sleep(pace.patience())));
            ready!(waiting.get_or_insert_with(start).1.as_mut().poll(cx));
            return Poll::Ready(Some(Err(Stalled.into())));
        };
        if let Some(Ok(frame)) = &frame {
            let waited = waiting.take().map_or(Duration::ZERO, |(since, _)| since.elapsed());
            pace.received(frame.data_ref().map_or(0, Bytes::len), waited);
        }
        Poll::Ready(frame.map(|frame| frame.map_err(axum::Error::into_inner)))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// A request's body on its way out, which reports how far the server has taken it.
pub struct Outgoing {
    body: Body,
    rest: Bytes,
    progress: watch::Sender<Sent>,
}

#[derive(Clone, Copy)]
struct Sent {
    server: SlowReader,
    /// There is nothing to send yet, which is no fault of the server's.
    awaits_client: bool,
}

/// The other end of an [`Outgoing`].
pub struct Progress(watch::Receiver<Sent>);

impl Outgoing {
    pub fn new(body: Body) -> (Self, Progress) {
        let (progress, watched) =
            watch::channel(Sent { server: SlowReader::caught_up(), awaits_client: false });
        (Self { body, rest: Bytes::new(), progress }, Progress(watched))
    }

    fn poll_piece(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        if self.rest.is_empty() {
            match ready!(Pin::new(&mut self.body).poll_frame(cx)) {
                Some(Ok(frame)) if frame.is_data() => {
                    self.rest = frame.into_data().unwrap_or_default();
                }
                other => return Poll::Ready(other),
            }
        }
        let piece = self.rest.split_to(self.rest.len().min(PIECE_BYTES));
        Poll::Ready(Some(Ok(Frame::data(piece))))
    }
}

impl HttpBody for Outgoing {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let poll = self.poll_piece(cx);
        self.progress.send_modify(|sent| {
            sent.awaits_client = poll.is_pending();
            sent.server.sent(match &poll {
                Poll::Ready(Some(Ok(frame))) => frame.data_ref().map_or(0, Bytes::len),
                _ => 0,
            });
        });
        poll
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let exact = self.body.size_hint().exact();
        exact.map(|it| SizeHint::with_exact(it + self.rest.len() as u64)).unwrap_or_default()
    }
}

impl Progress {
    /// Returns once the server has had time to read what it was sent, and `timeout` more.
    pub async fn silence(mut self, timeout: Duration) {
        loop {
            let Sent { server, awaits_client } = *self.0.borrow_and_update();
            if awaits_client && self.0.changed().await.is_ok() {
                continue;
            }
            if server.done_at() + timeout <= Instant::now() {
                return;
            }
            sleep_until(server.done_at() + timeout).await;
        }
    }
}
