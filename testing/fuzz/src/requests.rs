//! `<method> <target> <body>` through the real router: the answer is JSON, and no server error.

use std::{sync::LazyLock, time::Duration};

use axum::{Router, body::Body, http::Request};
use keywell_gateway::GatewaySettings;
use tower::ServiceExt;

use crate::server::{SERVER, stretched};

static ROUTER: LazyLock<Router> = LazyLock::new(|| {
    let (bytes, time) = (1 << 20, Duration::from_secs(60));
    let settings = GatewaySettings {
        buffers: keywell_transport::Budget::new(256 << 20),
        max_body_bytes: bytes,
        max_transaction_bytes: bytes,
        max_sync_bytes: bytes,
        upstream_timeout: time,
        body_timeout: time,
        proxied_prefixes: Vec::new(),
        always_include_fallback: false,
    };
    keywell_gateway::router(SERVER.keys.clone(), SERVER.eraser.clone(), None, None, None, settings)
});

pub fn run(data: &[u8]) -> bool {
    let [method, target, body] = data.splitn(3, |byte| *byte == b' ').collect::<Vec<_>>()[..]
    else {
        return false;
    };
    let Ok(request) =
        Request::builder().method(method).uri(target).body(Body::from(stretched(body)))
    else {
        return false;
    };
    let router = &*ROUTER;
    SERVER.runtime.block_on(async {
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
