//! Experimental: account keys (MSC4243) and send keys (MSC4047).
//!
//! It keeps everything in the store's registers, and has its own threads and its own bounds, so the
//! path of one-time keys knows nothing of it.

mod account;
mod event;
mod ids;
mod json;
mod keyring;
mod sealer;
mod send;
mod shelf;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use futures_util::{StreamExt, stream};
use keywell_domain::Rejection;
use keywell_grpc::device_error;
use keywell_keys::{Error, Result};
use keywell_proto::v1;
use keywell_registration::Registration;
use keywell_store::{Name, Registers, StoreError};
use rayon::prelude::*;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use self::shelf::Shelf;
pub use self::{
    account::{Revision, StoredAccountKeys, verify::verify_event},
    keyring::MasterKeys,
    send::judge::Room,
};

const MAX_BATCH: usize = 10_000;
const MAX_CALLS: usize = 64;

type Reply<T> = Result<tonic::Response<T>, tonic::Status>;

pub fn register_names() -> Vec<Name> {
    vec![shelf::ACCOUNT_KEYS, shelf::SEND_KEYS, keyring::NAME]
}

pub async fn has_keys(store: &dyn Registers) -> Result<bool> {
    let (families, mut has_any) = ([shelf::ACCOUNT_KEYS, shelf::SEND_KEYS], false);
    let mut note = |name: &str| has_any |= families.iter().any(|it| name.starts_with(it.text()));
    store.each_name("", &mut note).await?;
    Ok(has_any)
}

/// Serves `AccountKeyService` and `SendKeyService`. Cheap to clone.
#[derive(Clone)]
pub struct Signing {
    shelf: Arc<Shelf>,
    master_keys: Arc<MasterKeys>,
    keyring: Arc<sealer::Remembered>,
    registration: Arc<Registration>,
    revision: Revision,
    threads: Arc<rayon::ThreadPool>,
    calls: Arc<Semaphore>,
}

/// One admitted call's turn on the threads.
struct Call {
    threads: Arc<rayon::ThreadPool>,
    place: Arc<OwnedSemaphorePermit>,
}

impl Signing {
    /// Fails if the store has private keys that none of the master keys opens.
    pub async fn start(
        store: Arc<dyn Registers>,
        registration: Arc<Registration>,
        master_keys: MasterKeys,
        revision: Revision,
    ) -> Result<Self> {
        let shelf = Arc::new(Shelf::new(store));
        master_keys.enrol(&shelf).await?;
        let threads = Arc::new(rayon::ThreadPoolBuilder::new().build().map_err(StoreError::new)?);
        let (name, _) = Revision::NAMES[revision as usize];
        tracing::info!(revision = name, "serving account keys and send keys");
        let calls = Arc::new(Semaphore::new(MAX_CALLS));
        Ok(Self {
            shelf,
            master_keys: Arc::new(master_keys),
            keyring: Arc::default(),
            registration,
            revision,
            threads,
            calls,
        })
    }

    fn admit(&self, items: usize) -> Result<Call> {
        if items > MAX_BATCH {
            return Err(too_large(format!("A batch may have {MAX_BATCH} items, not {items}")));
        }
        let busy = |_| {
            Error::Unavailable(format!(
                "This replica has {MAX_CALLS} signing calls in hand: try again"
            ))
        };
        let place = Arc::new(self.calls.clone().try_acquire_owned().map_err(busy)?);
        Ok(Call { threads: self.threads.clone(), place })
    }
}

impl Call {
    /// Maps `items` in order, on every core.
    async fn compute<T: Send + 'static, R: Send + 'static>(
        &self,
        items: Vec<T>,
        work: impl Fn(T) -> R + Send + Sync + 'static,
    ) -> Result<Vec<R>> {
        let ((reply, done), place) = (oneshot::channel(), self.place.clone());
        self.threads.spawn(move || {
            reply.send(items.into_par_iter().map(work).collect()).ok();
            drop(place);
        });
        done.await.map_err(|_| Error::TimedOut)
    }
}

/// Maps `items` in order, with several in the store at once.
async fn for_each<T, F: Future>(items: Vec<T>, work: impl FnMut(T) -> F) -> Vec<F::Output> {
    stream::iter(items).map(work).buffered(shelf::MAX_IN_FLIGHT).collect().await
}

/// For what many items of a batch may need, such as a user's key.
async fn for_each_once<T: Clone + Ord, F: Future>(
    items: BTreeSet<T>,
    work: impl FnMut(T) -> F,
) -> BTreeMap<T, F::Output> {
    let results = for_each(items.iter().cloned().collect(), work).await;
    items.into_iter().zip(results).collect()
}

fn malformed(problem: impl ToString) -> Error {
    Rejection::Malformed(keywell_grpc::abridged(problem.to_string())).into()
}

fn too_large(problem: impl ToString) -> Error {
    Rejection::TooLarge(problem.to_string()).into()
}

fn event_result(result: Result<v1::EventResult>) -> v1::EventResult {
    let failed =
        |error| v1::EventResult { error: Some(device_error(&error)), ..Default::default() };
    result.unwrap_or_else(failed)
}

/// `respond` puts a call's result into its message.
fn reply<T, R>(result: Result<T>, respond: impl FnOnce(T) -> R) -> Reply<R> {
    result.map(|it| tonic::Response::new(respond(it))).map_err(keywell_grpc::status)
}
