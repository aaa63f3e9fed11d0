//! Calls between replicas. One that gets no answer may be served never, late, or twice.

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use keywell_store::{
    Result, StoreError,
    sharded::{Network, Peer, ShardedStore},
};
use tokio::{
    task::JoinHandle,
    time::{sleep, timeout},
};

use super::{Process, lateness, pause};
use crate::{plan::Call, tally::note};

/// After this long a caller notices that its peer has stopped.
const KEEP_ALIVE: Duration = Duration::from_millis(800);

impl Process {
    pub fn listen(&self, store: &ShardedStore) {
        self.cluster.listeners.lock().insert(self.address.clone(), (self.clone(), store.clone()));
    }

    /// The peer serves it to the end, whatever becomes of the caller.
    fn deliver(&self, peer: &Peer, request: Bytes, delay: Duration) -> JoinHandle<Bytes> {
        let (process, store) = self.cluster.listeners.lock()[&peer.address].clone();
        tokio::spawn(async move {
            sleep(delay).await;
            process.running().await;
            let answer = store.answer(request).await;
            process.running().await;
            answer
        })
    }

    fn mishandle(&self, peer: &Peer, request: &Bytes) {
        let (name, delays) = match fastrand::u8(0..4) {
            0 => ("lost calls", vec![]),
            1 => ("lost answers", vec![Duration::ZERO]),
            2 => ("late calls", vec![lateness()]),
            _ => ("repeated calls", vec![Duration::ZERO, lateness()]),
        };
        if !request.is_empty() {
            note(name);
            delays.into_iter().for_each(|delay| drop(self.deliver(peer, request.clone(), delay)));
        }
    }
}

#[async_trait]
impl Network for Process {
    fn own(&self) -> Peer {
        Peer { address: self.address.clone(), fingerprint: self.address.clone() }
    }

    async fn call(&self, peer: &Peer, request: Bytes) -> Result<Bytes> {
        self.travel(Call::Peer).await;
        let listener = self.cluster.listeners.lock().get(&peer.address).map(|it| it.0.clone());
        let listener = listener.ok_or_else(|| StoreError::new("nobody listens there"))?;
        if self.cluster.misfortune() {
            self.mishandle(peer, &request);
            pause(100).await;
            return Err(StoreError::new("a connection broke"));
        }
        let mut served = self.deliver(peer, request, Duration::ZERO);
        let answer = loop {
            match timeout(KEEP_ALIVE, &mut served).await {
                Ok(answer) => break answer.map_err(StoreError::new),
                Err(_) if listener.is_running() => {}
                Err(_) => break Err(StoreError::new("a replica has stopped")),
            }
        };
        self.travel(Call::Peer).await;
        answer
    }
}
