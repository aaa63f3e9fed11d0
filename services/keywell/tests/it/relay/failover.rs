//! Two replicas on one cluster, killed in turn.

use std::{
    collections::HashSet,
    sync::{
        Mutex,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use keywell_testkit::{Backend, CLAIM_PATH, HS_TOKEN, Http, Key, Signal};
use rand::random_range;
use reqwest::Method;
use serde_json::{Value, json};
use tokio::time::sleep;

use super::{SHORT_LEASE, TO_DEVICE, event, relay, serve_bridge};
use crate::stocked;

const KILLS: usize = 10;

/// Where the replicas listen now, and whether the killing is over.
struct Fleet {
    replicas: Mutex<Vec<Http>>,
    calm: AtomicBool,
}

impl Fleet {
    /// The answer of a random replica, unless it was down or died.
    async fn try_any(&self, method: Method, path: &str, body: &Value) -> Option<Value> {
        sleep(Duration::from_millis(random_range(0..40))).await;
        let replica = self.replicas.lock().unwrap()[random_range(0..2)].clone();
        let response = replica.request(method, path).bearer_auth(HS_TOKEN).json(body).send().await;
        response.ok()?.error_for_status().ok()?.json().await.ok()
    }

    /// Sends transactions one at a time, each until it is acknowledged, and says how many.
    async fn play_homeserver(&self) -> usize {
        let mut sent = 0;
        while !self.calm.load(Ordering::SeqCst) {
            let body = json!({"events": [event(sent)], TO_DEVICE: [sent]});
            let path = format!("/_matrix/app/v1/transactions/{sent}");
            while self.try_any(Method::PUT, &path, &body).await.is_none() {}
            sent += 1;
        }
        sent
    }

    async fn claim_from(&self, users: &[&str]) -> Vec<Key> {
        let mut keys = Vec::new();
        while !self.calm.load(Ordering::SeqCst) {
            let user = users[random_range(0..users.len())];
            let body = json!({user: {"GHOST": ["signed_curve25519"]}});
            let answer = self.try_any(Method::POST, CLAIM_PATH, &body).await;
            keys.extend(answer.iter().flat_map(|answer| Key::all_in(&answer[user]["GHOST"])));
        }
        keys
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn killing_either_replica_loses_no_transaction_and_no_count() {
    let (deployment, first, bridge) = serve_bridge(Backend::Cluster, &[SHORT_LEASE]).await;
    let mut servers = vec![first, deployment.serve(&[&bridge.flag(), SHORT_LEASE]).await];
    let mut devices = Vec::new();
    for number in 0..30 {
        devices.push(stocked(&servers[0], &number.to_string(), 50).await.0);
    }
    let replicas = Mutex::new(servers.iter().map(|server| server.http.clone()).collect());
    let fleet = Fleet { replicas, calm: AtomicBool::new(false) };
    let kill = async {
        for kill in 0..KILLS {
            sleep(Duration::from_millis(random_range(500..3500))).await;
            // Every other time the one that delivers, if there is one just now.
            let leads = servers[1].metric("keywell_delivery_leader", &[]).await == 1.0;
            let victim = if kill % 2 == 0 { usize::from(leads) } else { random_range(0..2) };
            let restarted = servers.remove(victim).restart(Signal::SIGKILL).await;
            fleet.replicas.lock().unwrap()[victim] = restarted.http.clone();
            servers.insert(victim, restarted);
        }
        fleet.calm.store(true, Ordering::SeqCst);
    };
    let users: Vec<_> = devices.iter().map(|device| &*device.user_id).collect();
    let ((), sent, some, more) = tokio::join!(
        kill,
        fleet.play_homeserver(),
        fleet.claim_from(&users),
        fleet.claim_from(&users)
    );

    let claimed = [some, more].concat();
    assert!(sent > KILLS && claimed.len() > KILLS, "{sent} transactions, {} keys", claimed.len());
    assert_eq!(claimed.iter().collect::<HashSet<_>>().len(), claimed.len());
    relay(&servers[0], &bridge, json!({})).await;
    assert_eq!(bridge.all("events"), Vec::from_iter((0..sent).map(event)));
    assert_eq!(bridge.all(TO_DEVICE), Vec::from_iter(0..sent));
    for device in &devices {
        let agreed = async || {
            let stored = servers[0].http.count(device).await;
            bridge
                .last(keywell_testkit::COUNTS, device)
                .filter(|told| told["signed_curve25519"] == stored)
        };
        keywell_testkit::eventually("the bridge's last count to be the store's", agreed).await;
    }
}
