//! The real services on an embedded store, shared by all inputs of a run.

use std::sync::{Arc, LazyLock};

use keywell_delivery::{Eraser, RelayControl};
use keywell_keys::{KeyService, Settings};
use keywell_registration::Registration;
use keywell_signing::{MasterKeys, Revision, Signing, StoredAccountKeys};
use keywell_store::embedded::EmbeddedStore;
use tokio::runtime::{Builder, Runtime};

const REGISTRATION: &str = "{as_token: a, hs_token: h, sender_localpart: bot, namespaces: {users: [{regex: '@u', exclusive: true}]}}";

pub struct Server {
    pub runtime: Runtime,
    pub keys: KeyService,
    pub eraser: Eraser,
    pub signing: Signing,
    _folder: tempfile::TempDir,
}

pub static SERVER: LazyLock<Server> = LazyLock::new(|| {
    let runtime = Builder::new_current_thread().enable_all().build().unwrap();
    let folder = tempfile::tempdir().unwrap();
    let store = Arc::new(EmbeddedStore::open(folder.path(), 16 << 20).unwrap());
    let registration = Arc::new(Registration::parse(REGISTRATION, "hs").unwrap());
    let keys = KeyService::start(store.clone(), registration.clone(), Settings::DEFAULT);
    let master_keys = MasterKeys::parse(&"A".repeat(43)).unwrap();
    let signing = Signing::start(store.clone(), registration, master_keys, Revision::January2026);
    let (keys, signing) = runtime.block_on(async { (keys.await.unwrap(), signing.await.unwrap()) });
    Server {
        eraser: Eraser {
            relay: RelayControl::new(store.clone(), keys.clone()),
            account_keys: Arc::new(StoredAccountKeys { store, signing: Some(signing.clone()) }),
        },
        runtime,
        keys,
        signing,
        _folder: folder,
    }
});

/// Undoes percent-encoding, so that a seed of any bytes fits on a line.
pub fn unescaped(data: &[u8]) -> Vec<u8> {
    percent_encoding::percent_decode(data).collect()
}

/// Makes the first `~` longer than any key of a store, which no input of the fuzzer is.
pub fn stretched(data: &[u8]) -> Vec<u8> {
    match data.iter().position(|byte| *byte == b'~') {
        Some(at) => [&data[..at], &vec![b'~'; 70_000], &data[at..]].concat(),
        None => data.into(),
    }
}
