//! `<method> <target> <body>` through the real router: the answer is JSON, and no server error.

use std::{
    sync::{Arc, LazyLock},
    time::Duration,
};

use axum::{Router, body::Body, http::Request};
use keywell_gateway::GatewaySettings;
use keywell_service::{KeyService, Registration, Settings};
use keywell_store::embedded::EmbeddedStore;
use tokio::runtime::{Builder, Runtime};
use tower::ServiceExt;

static SERVER: LazyLock<(Runtime, Router, tempfile::TempDir)> = LazyLock::new(|| {
    let (runtime, folder) =
        (Builder::new_current_thread().enable_all().build().unwrap(), tempfile::tempdir().unwrap());
    let yaml = "{as_token: a, hs_token: h, sender_localpart: bot, namespaces: {users: [{regex: '@u', exclusive: true}]}}";
    let store = Arc::new(EmbeddedStore::open(folder.path(), 16 << 20).unwrap());
    let keys = KeyService::start(
        store,
        Arc::new(Registration::parse(yaml, "hs").unwrap()),
        Settings::DEFAULT,
    );
    let (bytes, time) = (1 << 20, Duration::from_secs(60));
    let settings = GatewaySettings {
        max_body_bytes: bytes,
        max_transaction_bytes: bytes,
        max_sync_bytes: bytes,
        upstream_timeout: time,
        body_timeout: time,
        always_include_fallback: false,
    };
    let router =
        keywell_gateway::router(runtime.block_on(keys).unwrap(), None, None, None, settings);
    (runtime, router, folder)
});

pub fn run(data: &[u8]) -> bool {
    let [method, target, body] = data.splitn(3, |byte| *byte == b' ').collect::<Vec<_>>()[..]
    else {
        return false;
    };
    let Ok(request) = Request::builder().method(method).uri(target).body(Body::from(body.to_vec()))
    else {
        return false;
    };
    let (runtime, router, _) = &*SERVER;
    runtime.block_on(async {
        let response = router.clone().oneshot(request).await.unwrap();
        let status = response.status();
        let answer = axum::body::to_bytes(response.into_body(), usize::MAX).await.unwrap();
        let text = str::from_utf8(&answer).unwrap();
        assert!(
            method == b"HEAD"
                || method == b"CONNECT"
                || serde_json::from_str::<&serde_json::value::RawValue>(text).is_ok(),
            "{text}"
        );
        assert!(!status.is_server_error() || text.contains("--bridge-url"), "{status}: {text}");
        status.is_success()
    })
}
