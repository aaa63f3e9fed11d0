//! What the homeserver must know of the keys, and what keywell learns from it.

mod adopt;
mod client;
mod contact;
mod forwarding;
mod leave;
mod prompts;
mod purge;
mod removal;
mod take_over;
mod transit;
mod witness;

use std::sync::Arc;

pub use self::{
    adopt::{Moved, PROBE_ALGORITHM, PROBE_DEVICE},
    client::{ByDevice, Homeserver, NO_KEYS, upload_body},
    contact::Contact,
    forwarding::{BackfillPage, Forwarding, RETRIES},
    leave::{LeavePage, STAGE, Stage},
};
use self::{forwarding::Forwarder, prompts::Keyless, purge::Suspects, take_over::Probes};
use crate::{Error, Result, executor::Executor};

/// Without a homeserver it does nothing. Cheap to clone.
#[derive(Clone)]
pub struct HomeserverSync {
    executor: Arc<Executor>,
    pub(crate) homeserver: Option<Arc<dyn Homeserver>>,
    forwarder: Arc<Forwarder>,
    suspects: Arc<Suspects>,
    keyless: Arc<Keyless>,
    probes: Arc<Probes>,
    contact: Arc<parking_lot::Mutex<Contact>>,
}

impl HomeserverSync {
    pub(crate) fn new(executor: Arc<Executor>, homeserver: Option<Arc<dyn Homeserver>>) -> Self {
        Self {
            executor,
            homeserver,
            forwarder: Arc::default(),
            suspects: Arc::default(),
            keyless: Arc::default(),
            probes: Arc::default(),
            contact: Arc::default(),
        }
    }

    fn required_homeserver(&self) -> Result<&dyn Homeserver> {
        let problem = "This needs a running keywell that has --homeserver-url";
        self.homeserver.as_deref().ok_or_else(|| Error::NotFound(problem.into()))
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
