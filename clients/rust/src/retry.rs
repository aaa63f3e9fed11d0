//! Which failures are worth another attempt, and the pauses between attempts.

use std::{convert::Infallible, error::Error as _, time::Duration};

use tokio::time::{Instant, sleep, timeout};
use tonic::{Code, Response, Status};

use crate::{Client, Error};

const FIRST_PAUSE: Duration = Duration::from_millis(50);
/// Short, since messages wait for as long after keywell is back.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// Each may go to another address, of which some are dead.
const MAX_RESENDS: usize = 20;

/// tonic reports a broken connection as any of these.
pub fn is_transient(status: &Status) -> bool {
    use Code::*;
    matches!(status.code(), Unavailable | DeadlineExceeded | Unknown | Internal | Cancelled)
}

/// Makes a call again, at once, for as long as keywell is known not to have seen it: after a
/// GOAWAY, or at an address that takes no connection. That is safe for any call.
pub async fn resending_unsent<T, F: Future<Output = Result<T, Status>>>(
    call: impl Fn() -> F,
) -> Result<T, Status> {
    for _ in 0..MAX_RESENDS {
        match call().await {
            Err(status) if is_unsent(&status) => {}
            answer => return answer,
        }
    }
    call().await
}

fn is_unsent(status: &Status) -> bool {
    let is_turned_away = |error: &h2::Error| {
        error.is_remote()
            && (error.is_go_away() || error.reason() == Some(h2::Reason::REFUSED_STREAM))
    };
    std::iter::successors(status.source(), |&cause| cause.source()).any(|cause| {
        cause.is::<tonic::ConnectError>()
            || cause.downcast_ref().is_some_and(hyper::Error::is_canceled)
            || cause.downcast_ref().is_some_and(is_turned_away)
    })
}

pub struct Backoff(Duration);

impl Backoff {
    pub fn new() -> Self {
        Self(FIRST_PAUSE)
    }

    pub async fn pause(&mut self) {
        sleep(self.0.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
        self.0 = (self.0 * 2).min(LONGEST_PAUSE);
    }

    /// Pauses if a stream that ended so should be opened again, and otherwise fails.
    pub async fn after_stream(&mut self, ended: Result<Infallible, Error>) -> Result<(), Error> {
        let Err(error) = ended;
        // Another replica may have room for a stream.
        let may_pass =
            |status: &Status| is_transient(status) || status.code() == Code::ResourceExhausted;
        match error {
            Error::Call(status) if may_pass(&status) => {
                tracing::warn!(error = status.message(), "lost keywell; connecting again");
                self.pause().await;
                Ok(())
            }
            error => Err(error),
        }
    }
}

pub fn stream_ended() -> Status {
    Status::unavailable("the stream ended")
}

impl Client {
    pub(crate) async fn once<T, F: Future<Output = Result<Response<T>, Status>>>(
        &self,
        call: impl Fn() -> F,
    ) -> Result<T, Status> {
        within(self.patience, resending_unsent(call)).await
    }

    pub(crate) async fn retried<T, F: Future<Output = Result<Response<T>, Status>>>(
        &self,
        call: impl Fn() -> F,
    ) -> Result<T, Status> {
        let (started, mut backoff) = (Instant::now(), Backoff::new());
        let left = || self.patience.saturating_sub(started.elapsed());
        loop {
            let status = match within(left(), resending_unsent(&call)).await {
                Err(status) if is_transient(&status) => status,
                answer => return answer,
            };
            backoff.pause().await;
            if left().is_zero() {
                return Err(status);
            }
        }
    }
}

pub async fn within<T>(
    time: Duration,
    call: impl Future<Output = Result<Response<T>, Status>>,
) -> Result<T, Status> {
    let late = |_| Status::deadline_exceeded("keywell didn't answer in time");
    timeout(time, call).await.map_err(late)?.map(Response::into_inner)
}
