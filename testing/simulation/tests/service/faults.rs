//! What a claim answers when its write goes astray.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

use futures_util::{FutureExt, future::join_all};
use keywell_domain::{Algorithm, Claim, DeviceRef, Limits, Upload};
use keywell_keys::{KeyService, Result, Settings, Uploader};
use keywell_registration::Registration;
use keywell_store::{Store, embedded::EmbeddedStore};
use tempfile::TempDir;
use tokio::sync::Barrier;

use crate::{
    REGISTRATION,
    faulty_store::{Fate, FaultyStore},
};

struct Cluster {
    store: Arc<dyn Store>,
    healthy: KeyService,
    _folder: TempDir,
}

async fn replica(store: Arc<dyn Store>) -> KeyService {
    let registration = Arc::new(Registration::parse(REGISTRATION, "hs").unwrap());
    KeyService::start(store, registration, Settings::DEFAULT).await.unwrap()
}

fn device(id: &str) -> DeviceRef {
    DeviceRef::stored("@u:hs", id)
}

impl Cluster {
    /// Devices `A` and `B`, each with the keys `k:0` to `k:99`.
    async fn stocked() -> Self {
        let folder = TempDir::new().unwrap();
        let store: Arc<dyn Store> = Arc::new(EmbeddedStore::open(folder.path(), 1 << 20).unwrap());
        let healthy = replica(store.clone()).await;
        let keys: Vec<_> = (0..100).map(|n| (format!("k:{n}"), format!("\"value {n}\""))).collect();
        for device in [device("A"), device("B")] {
            let keys = keys.iter().map(|(id, json)| (&**id, &**json));
            let upload = Upload::parse(&device, None, keys, [], &Limits::DEFAULT).unwrap();
            healthy.upload(&device, upload, Uploader::Worker).await.unwrap();
        }
        Self { store, healthy, _folder: folder }
    }

    /// A replica whose `n`th write, to device `id`, meets `fate(n, id)`.
    async fn faulty<F>(&self, fate: impl Fn(usize, &str) -> F + Send + Sync + 'static) -> KeyService
    where
        F: Future<Output = Fate> + Send + 'static,
    {
        let writes = AtomicUsize::new(0);
        let decide = Box::new(move |write: &keywell_store::Write| {
            fate(writes.fetch_add(1, Ordering::SeqCst), write.device.device_id()).boxed()
        });
        replica(Arc::new(FaultyStore { inner: self.store.clone(), decide, stall: None.into() }))
            .await
    }
}

/// The ID of the key that each device gave, or `None` where it failed or had none.
async fn claim(keys: &KeyService, ids: &[&str]) -> Result<Vec<Option<String>>> {
    let devices: Vec<_> = ids.iter().copied().map(device).collect();
    let claims = vec![Claim::new(Algorithm::new("k"), 1, &Limits::DEFAULT); ids.len()];
    let claimed = keys.claim(&devices, claims).await?.into_iter();
    Ok(claimed.map(|keys| Some(keys.ok()?.first()?.key.id())).collect())
}

#[tokio::test]
async fn a_write_whose_request_or_answer_was_lost_still_yields_its_key() {
    let cluster = Cluster::stocked().await;
    let fate = |n, _: &str| async move {
        match n {
            0 => Fate::RequestLost,
            1 => Fate::AnswerLost,
            _ => Fate::Delivered,
        }
    };
    assert_eq!(claim(&cluster.faulty(fate).await, &["A"]).await, Ok(vec![Some("k:0".into())]));
    assert_eq!(claim(&cluster.healthy, &["A"]).await, Ok(vec![Some("k:1".into())]));
}

#[tokio::test]
async fn a_key_in_doubt_is_withheld_once_another_replica_has_written() {
    let cluster = Cluster::stocked().await;
    let rival = cluster.healthy.clone();
    let fate = move |n, _: &str| {
        let rival = rival.clone();
        async move {
            if n == 1 {
                assert_eq!(claim(&rival, &["A"]).await, Ok(vec![Some("k:0".into())]));
            }
            if n == 0 { Fate::RequestLost } else { Fate::Delivered }
        }
    };
    assert_eq!(claim(&cluster.faulty(fate).await, &["A"]).await, Ok(vec![Some("k:1".into())]));
}

#[tokio::test]
async fn a_claim_fails_only_if_every_device_does() {
    let cluster = Cluster::stocked().await;
    let fate = |_, id: &str| {
        std::future::ready(if id == "A" { Fate::AnswerLost } else { Fate::Delivered })
    };
    let faulty = cluster.faulty(fate).await;
    assert_eq!(claim(&faulty, &["A", "B"]).await, Ok(vec![None, Some("k:0".into())]));
    assert!(claim(&faulty, &["A"]).await.unwrap_err().is_temporary());
    assert_eq!(claim(&cluster.healthy, &["A"]).await, Ok(vec![Some("k:2".into())]));
}

#[tokio::test]
async fn concurrent_claims_of_one_device_share_writes() {
    let cluster = Cluster::stocked().await;
    let writes = Arc::new(AtomicUsize::new(0));
    let counted = writes.clone();
    let fate = move |n, _: &str| {
        counted.store(n + 1, Ordering::SeqCst);
        std::future::ready(Fate::Delivered)
    };
    let replica = cluster.faulty(fate).await;
    let claimed = join_all((0..64).map(|_| claim(&replica, &["A"]))).await.into_iter();
    let distinct: std::collections::HashSet<_> =
        claimed.map(|ids| ids.unwrap().remove(0).unwrap()).collect();
    assert_eq!(distinct.len(), 64);
    assert!(writes.load(Ordering::SeqCst) <= 2, "{writes:?} writes");
}

#[tokio::test]
async fn a_request_waits_its_turn_and_one_over_the_bound_is_shed_whole() {
    let cluster = Cluster::stocked().await;
    let registration = Arc::new(Registration::parse(REGISTRATION, "hs").unwrap());
    let settings = Settings { max_pending_operations: 2, ..Settings::DEFAULT };
    let keys = KeyService::start(cluster.store.clone(), registration, settings).await.unwrap();
    // One works, and 5,000 wait. Unconstrained, so that all have asked before the first is answered.
    let mut claims = Vec::from_iter((0..5002).map(|number| match number {
        5000.. => Box::pin(claim(&keys, &["A", "B"])),
        _ => Box::pin(claim(&keys, &["unknown", "absent"])),
    }));
    for (number, claim) in claims.iter_mut().enumerate() {
        let at_once = tokio::task::unconstrained(claim).now_or_never();
        assert_eq!(at_once, (number == 5001).then_some(Err(keywell_keys::Error::Overloaded)));
    }
    claims.pop();
    let answers = futures_util::future::join_all(claims).await;
    assert_eq!(answers[5000], Ok(vec![Some("k:0".into()); 2]));
    assert!(answers.iter().all(Result::is_ok));
}

#[tokio::test]
async fn a_reset_that_was_given_up_during_its_read_spares_the_keys_uploaded_since() {
    let (cluster, device, stall) =
        (Cluster::stocked().await, device("A"), Arc::new(Barrier::new(2)));
    let slow = replica(Arc::new(FaultyStore {
        inner: cluster.store.clone(),
        decide: Box::new(|_| async { Fate::Delivered }.boxed()),
        stall: Some(stall.clone()).into(),
    }))
    .await;
    tokio::select! {
        answer = slow.reset_keys(&device) => panic!("answered {answer:?} without a read"),
        _ = stall.wait() => {}
    }

    cluster.healthy.reset_keys(&device).await.unwrap();
    let upload = Upload::parse(&device, None, [("k:new", "\"new\"")], [], &Limits::DEFAULT);
    cluster.healthy.upload(&device, upload.unwrap(), Uploader::Worker).await.unwrap();
    stall.wait().await;

    assert_eq!(claim(&slow, &["A"]).await, Ok(vec![Some("k:new".into())]));
}
