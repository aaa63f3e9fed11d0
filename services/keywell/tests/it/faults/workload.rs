//! Uploads and claims that expect failure, and record what they see.

use std::{
    cell::{Cell, RefCell},
    ops::Range,
};

use futures_util::future::join_all;
use keywell_history::{Event, Findings, check};
use keywell_testkit::{AS_TOKEN, CLAIM_PATH, HS_TOKEN, Http, Server, UPLOAD_PATH};
use reqwest::RequestBuilder;
use serde_json::{Value, json};

const DEVICES: u32 = 4;
const KEYS_A_ROUND: u32 = 3;

#[derive(Default)]
pub struct Workload {
    history: RefCell<Vec<Event>>,
    stored: [Cell<u32>; DEVICES as usize],
}

fn user(device: u32) -> String {
    format!("@_bridge_{device}:localhost")
}

async fn answer(request: RequestBuilder) -> Option<Value> {
    request.send().await.ok()?.error_for_status().ok()?.json().await.ok()
}

impl Workload {
    /// Each device tops up, and is claimed from as often. Says whether all of it was answered.
    pub async fn round(&self, http: &Http) -> bool {
        let of_device = async |device: u32| {
            let stored = &self.stored[device as usize];
            let is_stored = self
                .upload(http, device, stored.get()..stored.get() + KEYS_A_ROUND)
                .await
                .is_some();
            stored.update(|stored| stored + KEYS_A_ROUND * u32::from(is_stored));
            let claims = join_all((0..KEYS_A_ROUND).map(|_| self.claim(http, device))).await;
            is_stored && claims.iter().all(Option::is_some)
        };
        !join_all((0..DEVICES).map(of_device)).await.contains(&false)
    }

    /// Claims one key of each device. Says whether all of it was answered.
    pub async fn claim_from_each(&self, http: &Http) -> bool {
        !join_all((0..DEVICES).map(|device| self.claim(http, device))).await.contains(&None)
    }

    /// Uploads `keys` keys for each device. Says whether all of it was answered.
    pub async fn top_up(&self, http: &Http, keys: u32) -> bool {
        let of_device = async |(device, stored): (u32, &Cell<u32>)| {
            self.upload(http, device, stored.get()..stored.get() + keys).await?;
            stored.update(|stored| stored + keys);
            Some(())
        };
        !join_all((0..).zip(&self.stored).map(of_device)).await.contains(&None)
    }

    /// Gives each device more keys than a round takes.
    pub async fn stock(&self, http: &Http) {
        for (device, stored) in (0..).zip(&self.stored) {
            self.upload(http, device, stored.get()..stored.get() + 20).await.unwrap();
            stored.update(|stored| stored + 20);
        }
    }

    /// Sends every acknowledged upload of the last 100 keys again, as late retries would.
    pub async fn repeat_uploads(&self, http: &Http) {
        for (device, stored) in (0..).zip(&self.stored) {
            self.upload(http, device, stored.get().saturating_sub(100)..stored.get()).await;
        }
    }

    /// The history so far, without the counts of an end.
    pub fn findings(&self) -> Findings {
        check(&*self.history.borrow())
    }

    pub async fn note_burnt_keys(&self, server: &Server) {
        let keys = server.metric("keywell_burnt_keys_total", &[]).await as u64;
        self.history.borrow_mut().push(Event::Withheld { keys });
    }

    /// Counts every device, and asserts that no promise was broken.
    pub async fn assert_sound(&self, server: &Server) -> Findings {
        self.note_burnt_keys(server).await;
        let mut history = self.history.take();
        for device in 0..DEVICES {
            let counts = server.http.upload_as(&user(device), "D", "{}").await.ok();
            let count = counts["one_time_key_counts"]["k"].as_u64().unwrap_or(0) as u32;
            history.push(Event::Holds { device, count });
        }
        history.push(Event::End { has_bridge: false });
        let findings = check(&history);
        assert!(findings.violations.is_empty() && findings.issued_keys > 0, "{findings}");
        findings
    }

    pub fn fork(&self) -> Self {
        Self { history: self.history.clone(), stored: self.stored.clone() }
    }

    async fn upload(&self, http: &Http, device: u32, keys: Range<u32>) -> Option<()> {
        let made = keys.clone().map(|key| (format!("k:{key:06}"), json!(format!("!{key:0200}"))));
        let request = http.post(UPLOAD_PATH, json!({"one_time_keys": Value::from_iter(made)}));
        self.history.borrow_mut().push(Event::Upload { device, keys: keys.clone() });
        answer(
            request.query(&[("user_id", &*user(device)), ("device_id", "D")]).bearer_auth(AS_TOKEN),
        )
        .await?;
        self.history.borrow_mut().push(Event::Stored { device, keys });
        Some(())
    }

    async fn claim(&self, http: &Http, device: u32) -> Option<()> {
        let id = self.history.borrow().len() as u64;
        self.history.borrow_mut().push(Event::Claim { id, device });
        let claimed = answer(
            http.post(CLAIM_PATH, json!({user(device): {"D": ["k"]}})).bearer_auth(HS_TOKEN),
        )
        .await?;
        let value = claimed[user(device)]["D"].as_object().and_then(|keys| keys.values().next());
        let key = value.map(|value| value.as_str().unwrap()[1..].parse().unwrap());
        self.history.borrow_mut().push(Event::Claimed { id, device, key });
        Some(())
    }
}
