//! An HTTP server that a test scripts, to stand where a bridge or a homeserver would.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
};

use axum::{
    body::{Bytes, to_bytes},
    extract::Request,
    http::{HeaderMap, StatusCode},
    response::{IntoResponse, Response},
};
use futures_util::{FutureExt, future::BoxFuture};
use serde_json::{Value, json};
use tokio::{net::TcpListener, sync::Notify, task::JoinHandle};

/// A request that a [`Peer`] got.
#[derive(Clone, Debug)]
pub struct Received {
    /// Its method.
    pub method: String,
    /// Its path and query, as they were spelt.
    pub target: String,
    /// Its headers.
    pub headers: HeaderMap,
    /// Its body.
    pub body: Bytes,
    /// The status of the answer, once there is one.
    pub answered: Option<u16>,
}

impl Received {
    /// Its body, or `null` if that is not JSON.
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }
}

type Script = Arc<dyn Fn(Received) -> BoxFuture<'static, Response> + Send + Sync>;

/// Where keywell keeps its witness, at moments that no test can script.
#[derive(Clone, Default)]
struct AccountData {
    content: Arc<Mutex<Option<Value>>>,
    is_withheld: Arc<AtomicBool>,
}

impl AccountData {
    fn answer(&self, request: &Received) -> Response {
        if self.is_withheld.load(SeqCst) {
            return (StatusCode::NOT_FOUND, "404 page not found").into_response();
        }
        let mut content = self.content.lock().unwrap();
        if request.method == "PUT" {
            *content = Some(request.json());
            return json_answer(200, "{}");
        }
        match &*content {
            Some(content) => json_answer(200, content),
            None => json_answer(404, r#"{"errcode": "M_NOT_FOUND"}"#),
        }
    }
}

/// Keeps one piece of account data, takes appservice pings, and tells keywell its count of one-time keys.
/// It records every other request, and answers `200 {}` until it is told otherwise.
pub struct Peer {
    /// `http://127.0.0.1:<port>`.
    pub url: String,
    received: Arc<Mutex<Vec<Received>>>,
    script: Arc<Mutex<Script>>,
    account_data: AccountData,
    pings: Arc<AtomicUsize>,
    held_keys: Arc<AtomicUsize>,
    server: JoinHandle<()>,
    stopping: Arc<Notify>,
}

impl Peer {
    /// Listens on a free port.
    pub async fn start() -> Self {
        Self::start_on(0).await
    }

    /// Listens on a chosen one.
    pub async fn start_on(port: u16) -> Self {
        let listener = TcpListener::bind(("127.0.0.1", port)).await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let received = Arc::new(Mutex::new(Vec::new()));
        let script: Script = Arc::new(|_| async { json_answer(200, "{}") }.boxed());
        let script = Arc::new(Mutex::new(script));
        let account_data = AccountData::default();
        let [pings, held_keys] = [(); 2].map(|()| Arc::new(AtomicUsize::new(0)));
        let shared = (
            received.clone(),
            script.clone(),
            account_data.clone(),
            pings.clone(),
            held_keys.clone(),
        );
        let handle = async move |request: Request| {
            let (head, body) = request.into_parts();
            let Ok(body) = to_bytes(body, usize::MAX).await else { return json_answer(400, "{}") };
            let (method, target) = (head.method.to_string(), head.uri.to_string());
            let request = Received { method, target, headers: head.headers, body, answered: None };
            if head.uri.path().contains("/account_data/") {
                return shared.2.answer(&request);
            }
            if head.uri.path().contains("/client/v1/appservice/")
                && request.json()["transaction_id"] == "keywell-is-ready"
            {
                shared.3.fetch_add(1, SeqCst);
                return json_answer(200, r#"{"duration_ms": 1}"#);
            }
            if head.uri.path().ends_with("/keys/upload")
                && request.body == r#"{"one_time_keys":{}}"#
                // The load generator asks for counts in the same way.
                && !request.headers.contains_key("keywell-forward-devices")
            {
                let counts = match shared.4.load(SeqCst) {
                    0 => json!({}),
                    held => json!({"signed_curve25519": held}),
                };
                return json_answer(200, json!({"one_time_key_counts": counts}));
            }
            let index = {
                let mut received = shared.0.lock().unwrap();
                received.push(request.clone());
                received.len() - 1
            };
            let script = shared.1.lock().unwrap().clone();
            let response = script(request).await;
            shared.0.lock().unwrap()[index].answered = Some(response.status().as_u16());
            response
        };
        let router = axum::Router::new().fallback(handle);
        let stopping = Arc::new(Notify::new());
        let stopped = stopping.clone().notified_owned();
        let serve = axum::serve(listener, router).with_graceful_shutdown(stopped);
        let server = tokio::spawn(async { serve.await.unwrap() });
        Self { url, received, script, account_data, pings, held_keys, server, stopping }
    }

    /// Closes its port and its open connections.
    pub async fn stop(mut self) {
        self.stopping.notify_one();
        (&mut self.server).await.unwrap();
    }

    /// Decides the answers from now on.
    pub fn answer_with<F>(&self, script: impl Fn(Received) -> F + Send + Sync + 'static)
    where
        F: Future<Output = Response> + Send + 'static,
    {
        *self.script.lock().unwrap() = Arc::new(move |request| script(request).boxed());
    }

    /// Answers everything with this status from now on.
    pub fn answer_all(&self, status: u16) {
        self.answer_with(move |_| async move { json_answer(status, "{}") });
    }

    /// Whether requests for account data get the 404 of a proxy that has no backend, from now on.
    pub fn withhold_account_data(&self, is_withheld: bool) {
        self.account_data.is_withheld.store(is_withheld, SeqCst);
    }

    /// How often keywell has asked it for a ping.
    pub fn pings(&self) -> usize {
        self.pings.load(SeqCst)
    }

    /// The count that it gives keywell for any device. It starts at 0.
    pub fn held_keys(&self) -> Arc<AtomicUsize> {
        self.held_keys.clone()
    }

    /// Every request so far, in order of arrival.
    pub fn received(&self) -> Vec<Received> {
        self.received.lock().unwrap().clone()
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.server.abort();
    }
}

/// An answer for [`Peer::answer_with`].
pub fn json_answer(status: u16, body: impl ToString) -> Response {
    let headers = [("content-type", "application/json")];
    (StatusCode::from_u16(status).unwrap(), headers, body.to_string()).into_response()
}
