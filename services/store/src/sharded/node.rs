//! A started store: its logs, and the way to their owners.

use std::{
    sync::{Arc, atomic::AtomicUsize},
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::{OptionFuture, join_all, try_join_all};
use keywell_domain::{DeviceRef, FormatError, Reader};
use metrics::counter;
use parking_lot::Mutex;
use tokio::{task::JoinSet, time::Instant};

use super::{
    Database, MAX_MESSAGE_BYTES, Network, Peer, Role, ShardedSettings,
    calls::{Call, Listed, Load, Overlay, Replace, Split, Sum, Verify},
    follow::RELEASE_OVERLAP,
    layout::{Layout, closed},
    log::{Log, Shared},
    members::Members,
    wave::Waves,
    wire::Wire,
    writer,
};
use crate::{Position, Result, StoreError};

const PROTOCOL_VERSION: u8 = 1;
/// An owner that is slower than this is stuck, though it answers pings.
const OWNER_PATIENCE: Duration = Duration::from_secs(15);

pub struct Node {
    pub shared: Arc<Shared>,
    pub logs: Vec<Arc<Log>>,
    pub members: Option<Members>,
    /// By log, a mark that has been reached.
    pub marks: Mutex<Vec<u64>>,
}

impl Node {
    /// With the writers of its logs, which end when that set is dropped.
    pub fn new(
        database: Arc<dyn Database>,
        layout: Layout,
        settings: ShardedSettings,
        network: Option<Arc<dyn Network>>,
    ) -> (Arc<Self>, JoinSet<()>) {
        let count = layout.logs as usize;
        let (usual_logs, active_logs) = (AtomicUsize::new(count), AtomicUsize::new(0));
        let network = network.filter(|_| settings.role == Role::Replica);
        let waves = Waves::new();
        let shared = Arc::new(Shared {
            database,
            layout,
            settings,
            usual_logs,
            active_logs,
            waves,
            is_closed: false.into(),
        });
        let mut tasks = JoinSet::new();
        let logs = (0..count).map(|index| {
            let (log, requests) = Log::new(index, shared.clone());
            tasks.spawn(writer::run(log.clone(), requests));
            log
        });
        let node = Self {
            logs: logs.collect(),
            members: network.map(|network| Members::new(network, shared.clone())),
            marks: Mutex::new(vec![0; count]),
            shared,
        };
        (Arc::new(node), tasks)
    }

    /// The other replica that a log's calls go to.
    pub fn owner_of(&self, log: usize) -> Option<Arc<Peer>> {
        self.members.as_ref()?.routes().get(log)?.clone()
    }

    pub async fn position(&self) -> Result<Position> {
        let now = Instant::now();
        try_join_all(self.logs.iter().map(|log| log.refresh_tail(now))).await?;
        let logs = self.logs.iter().map(|log| log.tail.end()).collect();
        Ok(Position { series: self.shared.layout.series, logs })
    }

    /// Whether it is a position in these logs.
    pub fn is_own(&self, position: &Position) -> bool {
        position.series == self.shared.layout.series && position.logs.len() == self.logs.len()
    }

    /// The time that it stands for, if it is from release 0.1.0 and these logs came after that.
    pub fn release_time(&self, position: &Position) -> Option<u64> {
        let Layout { is_first, base, .. } = self.shared.layout;
        position.as_single().filter(|time| is_first && *time <= base + RELEASE_OVERLAP)
    }

    pub async fn ask<C: Call>(&self, log: usize, call: C) -> C::Reply {
        self.ask_at(self.owner_of(log).as_deref(), call).await
    }

    /// Makes one call of each owner, with its share of the items, and answers in their order.
    pub async fn ask_each<T, R, C>(
        &self,
        items: impl Iterator<Item = T>,
        device: impl Fn(&T) -> &DeviceRef,
        call: impl Fn(Vec<T>) -> C,
    ) -> Vec<R>
    where
        C: Call<Reply = Vec<R>>,
    {
        let routes = self.members.as_ref().map(Members::routes).unwrap_or_default();
        if routes.iter().all(Option::is_none) {
            return call(items.collect()).run(self).await;
        }
        let owner = |item: &T| routes[self.shared.layout.log_of(device(item))].as_deref();
        let (split, parts) = Split::new(items, owner);
        let calls =
            split.keys().iter().zip(parts).map(|(peer, part)| self.ask_at(*peer, call(part)));
        split.join(join_all(calls).await)
    }

    pub async fn ask_owners<R, C: Call<Reply = Vec<R>>>(
        &self,
        devices: &[DeviceRef],
        call: impl Fn(Vec<DeviceRef>) -> C,
    ) -> Vec<R> {
        self.ask_each(devices.iter().cloned(), |device| device, call).await
    }

    async fn ask_at<C: Call>(&self, peer: Option<&Peer>, call: C) -> C::Reply {
        let Some((peer, members)) = peer.zip(self.members.as_ref()) else {
            return call.run(self).await;
        };
        let mut request = vec![PROTOCOL_VERSION];
        self.shared.layout.series.put(&mut request);
        request.push(C::TAG);
        call.put(&mut request);
        if request.len() > MAX_MESSAGE_BYTES {
            return call.run(self).await;
        }
        let sent = tokio::time::timeout(OWNER_PATIENCE, members.network.call(peer, request.into()));
        let answer =
            sent.await.unwrap_or_else(|_| Err(StoreError::new("a replica gave no answer")));
        let reply = answer.and_then(|answer| Result::<C::Reply>::take(&mut Reader::new(&answer))?);
        let is_well = reply.as_ref().is_ok_and(|reply| !C::is_failure(reply));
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

    /// Serves another replica's call here, whoever owns the log. An empty request is a ping.
    pub async fn answer(&self, request: &[u8]) -> Result<Vec<u8>> {
        let mut reader = Reader::new(request);
        reader.format_version(PROTOCOL_VERSION)?;
        if u64::take(&mut reader)? != self.shared.layout.series {
            return Err(closed());
        }
        match reader.byte()? {
            Load::TAG => self.serve::<Load>(reader).await,
            Replace::TAG => self.serve::<Replace>(reader).await,
            Verify::TAG => self.serve::<Verify>(reader).await,
            Listed::TAG => self.serve::<Listed>(reader).await,
            Sum::TAG => self.serve::<Sum>(reader).await,
            Overlay::TAG => self.serve::<Overlay>(reader).await,
            _ => Err(FormatError::Damaged("a replica's message").into()),
        }
    }

    async fn serve<C: Call>(&self, mut reader: Reader<'_>) -> Result<Vec<u8>> {
        let _running = OptionFuture::from(self.members.as_ref().map(Members::admit_call)).await;
        let mut reply = C::take(&mut reader)?.run(self).await;
        C::abridge(&mut reply);
        let mut answer = Vec::new();
        Ok::<_, StoreError>(reply).put(&mut answer);
        if answer.len() > MAX_MESSAGE_BYTES {
            return Err(StoreError::new("an answer is too large for another replica"));
        }
        Ok(answer)
    }
}

pub fn refusal(error: StoreError) -> Bytes {
    let mut answer = Vec::new();
    Err::<bool, _>(error).put(&mut answer);
    answer.into()
}
