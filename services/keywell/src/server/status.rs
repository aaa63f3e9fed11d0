//! `/status.json`. It needs no token, so however often it is asked, the store is read once a second.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use axum::{
    Router,
    http::{StatusCode, header},
    response::{IntoResponse, Response},
    routing::get,
};
use keywell_delivery::RelayControl;
use keywell_keys::KeyService;
use serde_json::Value;
use tokio::{
    sync::Mutex,
    time::{Instant, timeout},
};

use super::admin::claim_counters;
use crate::commands::status::as_json;

const FRESH_FOR: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(5);

type Answer = Result<Value, &'static str>;

#[derive(Default)]
pub struct Status {
    source: OnceLock<(KeyService, RelayControl)>,
    latest: Mutex<Option<(Instant, Answer)>>,
}

impl Status {
    pub fn router(self: &Arc<Self>) -> Router {
        let status = self.clone();
        Router::new().route("/status.json", get(async move || respond(status.answer().await)))
    }

    pub fn start(&self, keys: KeyService, relay: RelayControl) {
        self.source.get_or_init(|| (keys, relay));
    }

    async fn answer(&self) -> Answer {
        let (keys, relay) = self.source.get().ok_or("starting\n")?;
        let mut latest = self.latest.lock().await;
        if let Some((_, answer)) = latest.as_ref().filter(|(at, _)| at.elapsed() < FRESH_FOR) {
            return answer.clone();
        }
        // An error's text may name a device.
        let answer = match timeout(PATIENCE, keywell_grpc::overview(keys, relay)).await {
            Ok(Ok(status)) => Ok(as_json(&status)),
            _ => Err("the store doesn't answer: `keywell status` says why\n"),
        };
        latest.insert((Instant::now(), answer)).1.clone()
    }
}

fn respond(answer: Answer) -> Response {
    let headers = [(header::CONTENT_TYPE, "application/json"), (header::CACHE_CONTROL, "no-store")];
    match answer {
        Ok(mut json) => {
            // Never cached, since the page divides their growth by its own clock.
            json["claim_counters"] = claim_counters();
            (headers, json.to_string()).into_response()
        }
        Err(reason) => (StatusCode::SERVICE_UNAVAILABLE, reason).into_response(),
    }
}
