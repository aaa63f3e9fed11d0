//! Counts each large message against `--max-buffered-bytes`, from its length prefix on: that is
//! when the decoder allocates all of it.

use std::{sync::Arc, time::Duration};

use axum::{
    BoxError,
    body::{Body, BodyDataStream},
    extract::{Request, State},
    middleware::Next,
    response::Response,
};
use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use keywell_transport::{Budget, Pace, Reserved};
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::task::{TaskTracker, task_tracker::TaskTrackerToken};
use tonic::Status;

/// A flag for compression, which keywell doesn't accept, and a length.
const PREFIX_BYTES: usize = 5;

#[derive(Clone)]
pub struct Meter {
    pub budget: Budget,
    pub max_message_bytes: usize,
    pub timeout: Duration,
}

/// What a call's messages have reserved. It is in the request's extensions.
#[derive(Default)]
pub struct Account {
    reserved: Mutex<Option<Reserved>>,
    in_hand: TaskTracker,
}

impl Account {
    /// For a handler of many messages: what the last one reserved, to drop when it is dealt with.
    pub fn take(&self) -> Option<(Reserved, TaskTrackerToken)> {
        self.reserved.lock().take().map(|reserved| (reserved, self.in_hand.token()))
    }
}

pub async fn count(State(meter): State<Meter>, mut request: Request, next: Next) -> Response {
    // Their messages never count, so no stranger can hold a share.
    if crate::is_open_to_all(request.uri()) {
        return next.run(request).await;
    }
    let account = Arc::<Account>::default();
    request.extensions_mut().insert(account.clone());
    let request = request.map(|body| {
        let messages = Messages {
            pace: Pace::steady(meter.timeout),
            meter,
            account: account.clone(),
            body: body.into_data_stream(),
            unread: Bytes::new(),
            prefix: Vec::new(),
            missing_bytes: 0,
        };
        Body::from_stream(stream::try_unfold(messages, async |mut messages| {
            Ok::<_, BoxError>(messages.next_piece().await?.map(|piece| (piece, messages)))
        }))
    });
    let response = next.run(request).await;
    // Only now: the body is dropped as soon as a call's one message is decoded.
    drop(account);
    response
}

/// A request's body, in pieces that never span two messages. So the decoder hands over each
/// message before the next is counted.
struct Messages {
    meter: Meter,
    account: Arc<Account>,
    body: BodyDataStream,
    unread: Bytes,
    prefix: Vec<u8>,
    /// Of the message whose prefix has passed.
    missing_bytes: usize,
    pace: Pace,
}

impl Messages {
    async fn next_piece(&mut self) -> Result<Option<Bytes>, BoxError> {
        if self.unread.is_empty() {
            let Some(data) = self.receive().await? else { return Ok(None) };
            self.unread = data;
        }
        let mut of_prefix = 0;
        if self.missing_bytes == 0 {
            of_prefix = self.unread.len().min(PREFIX_BYTES - self.prefix.len());
            self.prefix.extend_from_slice(&self.unread[..of_prefix]);
            if let [_, a, b, c, d] = self.prefix[..] {
                self.prefix.clear();
                self.missing_bytes = u32::from_be_bytes([a, b, c, d]) as usize;
                self.admit(self.missing_bytes).await?;
            }
        }
        let of_message = self.missing_bytes.min(self.unread.len() - of_prefix);
        self.missing_bytes -= of_message;
        Ok(Some(self.unread.split_to(of_prefix + of_message)))
    }

    /// A client may pause for as long as it likes, but not while that keeps a share from others.
    async fn receive(&mut self) -> Result<Option<Bytes>, BoxError> {
        if self.account.reserved.lock().is_none() {
            return Ok(self.body.try_next().await?);
        }
        let late =
            |_| Status::deadline_exceeded("The message didn't arrive in time (--client-timeout)");
        let since = Instant::now();
        let data = tokio::time::timeout(self.pace.patience(), self.body.try_next()).await;
        let data = data.map_err(late)??;
        self.pace.received(data.as_ref().map_or(0, Bytes::len), since.elapsed());
        Ok(data)
    }

    async fn admit(&mut self, bytes: usize) -> Result<(), Status> {
        // The decoder refuses one that is too large, and allocates nothing for it.
        if bytes <= Budget::UNCOUNTED_BYTES || bytes > self.meter.max_message_bytes {
            return Ok(());
        }
        let Account { reserved, in_hand } = &*self.account;
        let reserve = || self.meter.budget.reserve(bytes, reserved.lock().get_or_insert_default());
        if !reserve() {
            // A stream is slowed down by its own messages, and refused only for those of others.
            in_hand.close();
            in_hand.wait().await;
            if !reserve() {
                return Err(Status::unavailable(Budget::shed()));
            }
        }
        self.pace = Pace::steady(self.meter.timeout);
        Ok(())
    }
}
