//! Pings keywell through the homeserver, which ends the homeserver's backoff. Synapse drops the
//! to-device messages of every transaction that it makes while it backs off.

use std::{sync::Arc, time::Duration};

use keywell_store::Backoff;
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};

use crate::HttpHomeserver;

/// Any replica answers a ping with this ID itself, since the bridge may be down.
pub const OWN_ID: &str = "keywell-is-ready";
/// The first pause lets the homeserver begin its backoff. Each ping may bring a refused transaction again.
const BACKOFF: Backoff = Backoff::millis(1000, 8000);
/// Synapse notices a refused connection 300 ms late, so it may back off only after the first ping.
const ECHOES: [Duration; 2] = [Duration::from_millis(350), Duration::from_millis(650)];
/// A balancer may take a while to send the homeserver to a new replica.
const ATTEMPTS: u32 = 10;
/// After so long without a refusal, the pauses start short again.
const CALM: Duration = Duration::from_secs(10);

/// One replica's pings.
#[derive(Default)]
pub struct Pings {
    refused: Notify,
}

impl Pings {
    pub(crate) fn note_refusal(&self) {
        self.refused.notify_one();
    }

    /// Pings now, twice more within a second, and after each refused transaction. Never returns.
    pub async fn send_through(self: Arc<Self>, homeserver: Arc<HttpHomeserver>) {
        let (mut echoes, mut pings_in_a_row) = (ECHOES.into_iter(), 0);
        loop {
            if ping(&homeserver).await
                && let Some(pause) = echoes.next()
            {
                sleep(pause).await;
                continue;
            }
            if timeout(CALM, self.refused.notified()).await.is_err() {
                self.refused.notified().await;
                pings_in_a_row = 0;
            }
            sleep(BACKOFF.after(pings_in_a_row)).await;
            pings_in_a_row = pings_in_a_row.saturating_add(1);
        }
    }
}

/// Says whether the homeserver took it.
async fn ping(homeserver: &HttpHomeserver) -> bool {
    for failures in 0..ATTEMPTS {
        let Err(error) = homeserver.ping(OWN_ID).await else {
            tracing::info!("the homeserver took a ping");
            return true;
        };
        if !error.is_temporary() || failures + 1 == ATTEMPTS {
            tracing::info!(%error, "the homeserver took no ping, so it may go on backing off");
            break;
        }
        sleep(BACKOFF.after(failures)).await;
    }
    false
}
