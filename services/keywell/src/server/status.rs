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
use keywell_grpc::Readiness;
use keywell_keys::KeyService;
use serde_json::Value;
use tokio::{
    sync::{Mutex, watch},
    time::{Instant, timeout},
};

use super::admin::claim_counters;
use crate::commands::status::{as_json, without_figures};

const FRESH_FOR: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(5);

/// Without figures, it has only the verdict.
type Answer = Result<Value, Value>;

#[derive(Default)]
pub struct Status {
    source: OnceLock<(KeyService, RelayControl, watch::Receiver<Readiness>)>,
    latest: Mutex<Option<(Instant, Answer)>>,
}

impl Status {
    pub fn router(self: &Arc<Self>) -> Router {
        let status = self.clone();
        Router::new().route("/status.json", get(async move || respond(status.answer().await)))
    }

    pub fn start(
        &self,
        keys: KeyService,
        relay: RelayControl,
        readiness: watch::Receiver<Readiness>,
    ) {
        self.source.get_or_init(|| (keys, relay, readiness));
    }

    async fn answer(&self) -> Answer {
        let (keys, relay, readiness) =
            self.source.get().ok_or_else(|| without_figures("it is starting"))?;
        let mut latest = self.latest.lock().await;
        if let Some((_, answer)) = latest.as_ref().filter(|(at, _)| at.elapsed() < FRESH_FOR) {
            return answer.clone();
        }
        // An error's text may name a device.
        let answer = match timeout(PATIENCE, keywell_grpc::overview(keys, relay, readiness)).await {
            Ok(Ok(status)) => Ok(as_json(&status)),
            _ => Err(without_figures("its store doesn't answer, and `keywell status` says why")),
        };
        latest.insert((Instant::now(), answer)).1.clone()
    }
}

fn respond(answer: Answer) -> Response {
    let headers = [(header::CONTENT_TYPE, "application/json"), (header::CACHE_CONTROL, "no-store")];
    let status = if answer.is_ok() { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    let (Ok(mut json) | Err(mut json)) = answer;
    // Never cached, since the page divides their growth by its own clock.
    json["claim_counters"] = claim_counters();
    (status, headers, json.to_string()).into_response()
}
