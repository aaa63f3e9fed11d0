//! The two sides of a running keywell's transactions.

use std::time::Duration;

use anyhow::{Result, ensure};
use keywell_testkit::{Bridge, Http, Received, Reply, json_answer};

use crate::rig::Replica;

/// Over the longest back-off, and a takeover of the lease.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub struct Homeserver {
    http: Http,
    bridge: Bridge,
}

impl Homeserver {
    /// Also starts the bridge, which shows `hear` each request, and tells keywell that it is up.
    pub async fn start(
        replica: &Replica,
        hear: impl Fn(Received) + Send + Sync + 'static,
    ) -> Result<Self> {
        let bridge = Bridge::start_on(replica.store.bridge_port()?).await;
        bridge.answer_with(move |request| {
            hear(request);
            async { json_answer(200, "{}") }
        });
        let http = Http::new(&replica.server.http.url);
        accepted(http.ping().await)?;
        Ok(Self { http, bridge })
    }

    pub async fn put(&self, id: &str, body: String) -> Result<()> {
        accepted(self.http.transaction(id, body).await)
    }

    /// Closes the bridge's connections, which would otherwise take the next turn's transactions.
    pub async fn stop(self) {
        self.bridge.stop().await;
    }
}

fn accepted(Reply { status, text, .. }: Reply) -> Result<()> {
    ensure!(status == 200, "keywell answered {status}: {text}");
    Ok(())
}
