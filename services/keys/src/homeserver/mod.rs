//! What the homeserver must know of the keys, and what keywell learns from it.

mod client;
mod forwarding;
mod purge;
mod witness;

use std::sync::Arc;

pub use self::{
    client::{Homeserver, upload_body},
    forwarding::{BackfillPage, Forwarding, RETRIES},
};
use self::{forwarding::Forwarder, purge::Suspects};
use crate::executor::Executor;

/// Without a homeserver it does nothing. Cheap to clone.
#[derive(Clone)]
pub struct HomeserverSync {
    executor: Arc<Executor>,
    pub(crate) homeserver: Option<Arc<dyn Homeserver>>,
    forwarder: Arc<Forwarder>,
    suspects: Arc<Suspects>,
}

impl HomeserverSync {
    pub(crate) fn new(executor: Arc<Executor>, homeserver: Option<Arc<dyn Homeserver>>) -> Self {
        Self { executor, homeserver, forwarder: Arc::default(), suspects: Arc::default() }
    }

    /// Its background work. `is_witnessed` is the answer of [`Self::consult_witness`].
    pub async fn run(self, is_witnessed: bool) {
        let Some(homeserver) = &self.homeserver else { return };
        tokio::join!(
            self.purge_deleted_devices(&**homeserver),
            self.retry_forwarding(),
            self.keep_witness(is_witnessed)
        );
    }
}
