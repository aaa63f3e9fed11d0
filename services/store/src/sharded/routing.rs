//! Takes each call to the replica that owns its log, and answers the calls of the others.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::OptionFuture;
use metrics::counter;
use serde::{Serialize, de::DeserializeOwned};

use super::{
    MAX_MESSAGE_BYTES, Peer,
    calls::{Addressed, Call, Listed, Load, Overlay, Replace, Reply, Sum, Verify, in_parts},
    counted_page::Count,
    layout::closed,
    members::Members,
    node::Node,
};
use crate::{Context, Result, StoreError};

/// An owner that is slower than this is stuck, though it answers pings.
const OWNER_PATIENCE: Duration = Duration::from_secs(15);

impl Node {
    pub async fn ask<C: Call>(&self, log: usize, call: C) -> C::Reply {
        self.ask_at(self.owner_of(log).as_deref(), call).await
    }

    /// Makes one call of each owner, with its share of the items, and answers in their order.
    pub async fn ask_each<T: Addressed, R, C: Call<Reply = Vec<R>>>(
        &self,
        items: impl Iterator<Item = T>,
        call: impl Fn(Vec<T>) -> C,
    ) -> Vec<R> {
        let routes = self.members.as_ref().map(Members::routes).unwrap_or_default();
        if routes.iter().all(Option::is_none) {
            return call(items.collect()).run(self).await;
        }
        let owner = |item: &T| routes[self.shared.layout.log_of(item.device())].as_deref();
        in_parts(items, owner, |peer, part| self.ask_at(peer, call(part))).await
    }

    async fn ask_at<C: Call>(&self, peer: Option<&Peer>, call: C) -> C::Reply {
        let Some((peer, members)) = peer.zip(self.members.as_ref()) else {
            return call.run(self).await;
        };
        let request = encode(&(self.shared.layout.series, C::TAG, &call));
        if request.len() > MAX_MESSAGE_BYTES {
            return call.run(self).await;
        }
        let sent = tokio::time::timeout(OWNER_PATIENCE, members.network.call(peer, request));
        let answer =
            sent.await.unwrap_or_else(|_| Err(StoreError::new("a replica gave no answer")));
        let reply = answer.and_then(|answer| decode::<Result<C::Reply>>(&answer)?.0);
        // A closed log is closed here too.
        let is_well = reply.as_ref().is_ok_and(|reply| !reply.is_failure() || reply.is_final());
        counter!("keywell_forwarded_total", "outcome" => if is_well { "answered" } else { "failed" })
            .increment(1);
        match reply {
            Ok(reply) if is_well => reply,
            failed => {
                members.note(peer, false);
                let error =
                    failed.err().unwrap_or_else(|| StoreError::new("a replica's store failed"));
                match call.unanswered(&error) {
                    Some(reply) => reply,
                    None => call.run(self).await,
                }
            }
        }
    }

    /// Whether the replica that sent this call has the same logs.
    pub fn has_logs_of(&self, request: &[u8]) -> Result<bool> {
        Ok(decode::<u64>(request)?.0 == self.shared.layout.series)
    }

    /// Serves another replica's call here, whoever owns the log. An empty request is a ping.
    pub async fn answer(&self, request: &[u8]) -> Result<Bytes> {
        let ((series, tag), call) = decode::<(u64, u8)>(request)?;
        match tag {
            _ if series != self.shared.layout.series => Err(closed()),
            Load::TAG => self.serve::<Load>(call).await,
            Replace::TAG => self.serve::<Replace>(call).await,
            Verify::TAG => self.serve::<Verify>(call).await,
            Listed::TAG => self.serve::<Listed>(call).await,
            Sum::TAG => self.serve::<Sum>(call).await,
            Overlay::TAG => self.serve::<Overlay>(call).await,
            Count::TAG => self.serve::<Count>(call).await,
            _ => Err(StoreError::new("a replica made an unknown call")),
        }
    }

    async fn serve<C: Call>(&self, call: &[u8]) -> Result<Bytes> {
        let _running = OptionFuture::from(self.members.as_ref().map(Members::admit_call)).await;
        let mut reply = decode::<C>(call)?.0.run(self).await;
        C::abridge(&mut reply);
        let answer = encode(&Ok::<_, StoreError>(reply));
        if answer.len() > MAX_MESSAGE_BYTES {
            return Err(StoreError::new("an answer is too large for another replica"));
        }
        Ok(answer)
    }
}

/// A change to what it encodes needs a new [`super::PROTOCOL`].
pub fn encode(message: &impl Serialize) -> Bytes {
    // None of these types can fail, and no reader takes an empty message for an answer.
    postcard::to_stdvec(message).unwrap_or_default().into()
}

/// With the bytes that follow it.
fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<(T, &[u8])> {
    postcard::take_from_bytes(bytes).context("can't read a replica's message")
}
