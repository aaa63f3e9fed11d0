//! `/healthz`, `/readyz` and `/metrics`.

use std::{sync::OnceLock, time::Duration};

use axum::{
    Router,
    http::{StatusCode, header::CONTENT_TYPE},
    routing::get,
};
use keywell_grpc::Readiness;
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use serde_json::{Value, json};
use tokio::sync::watch;

const BUCKETS_SECONDS: [f64; 15] =
    [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0];
const UPKEEP_INTERVAL: Duration = Duration::from_secs(2);

/// A process has one recorder.
static METRICS: OnceLock<PrometheusHandle> = OnceLock::new();

/// Must run before anything registers a metric.
pub fn record_metrics() -> anyhow::Result<PrometheusHandle> {
    let metrics = PrometheusBuilder::new().set_buckets(&BUCKETS_SECONDS)?.install_recorder()?;
    let unscraped = METRICS.get_or_init(|| metrics.clone());
    // Samples pile up until they are sorted into buckets, whether or not anyone scrapes.
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(UPKEEP_INTERVAL).await;
            unscraped.run_upkeep();
        }
    });
    metrics::describe_gauge!("keywell_build_info", "Always 1, with the release as a label");
    metrics::gauge!("keywell_build_info", "version" => env!("CARGO_PKG_VERSION")).set(1);
    metrics::describe_gauge!("keywell_ready", "1 while /readyz succeeds");
    metrics::gauge!("keywell_ready").set(0);
    Ok(metrics)
}

/// This replica's claims since it started. The exporter gives its figures only as text.
pub fn claim_counters() -> Value {
    let text = METRICS.get().map(PrometheusHandle::render).unwrap_or_default();
    let by_label = |series: &'static str| {
        text.lines().filter_map(move |line| {
            let (label, count) = line.strip_prefix(series)?.split_once("\"} ")?;
            Some((label, count.parse::<u64>().ok()?))
        })
    };
    let buckets = by_label("keywell_claim_seconds_bucket{le=\"").map(|(bound, requests)| {
        json!({"bound_seconds": bound.parse::<f64>().ok(), "requests": requests})
    });
    json!({
        "outcomes": Value::from_iter(by_label("keywell_claims_total{outcome=\"")),
        "buckets": Value::from_iter(buckets),
    })
}

pub fn router(metrics: PrometheusHandle, readiness: watch::Receiver<Readiness>) -> Router {
    let ready = async move || match &*readiness.borrow() {
        Ok(()) => (StatusCode::OK, "ready\n".to_owned()),
        Err(reason) => (StatusCode::SERVICE_UNAVAILABLE, format!("{reason}\n")),
    };
    let scrape = async move || ([(CONTENT_TYPE, "text/plain; version=0.0.4")], metrics.render());
    Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(scrape))
        .merge(super::status_page::router())
}
