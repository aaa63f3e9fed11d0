//! Account keys and send keys.

mod account_keys;
mod classes;
mod comparison;
mod erasure;
mod events;
pub mod fixture;
mod format;
mod judging;
mod later_text;
mod names;
mod python;
mod remote;
mod rules;
mod send_keys;
mod stored;

use keywell_proto::v1::{self, Validity};
use keywell_testkit::{Backend, Deployment, HS_TOKEN, MASTER_KEY_FLAG, Reply, Server};
use serde_json::{Value, json};

const QUERY_PATH: &str = "/_matrix/federation/v1/query/accounts";
const LATER_TEXT: &str = "--account-key-revision=2026-01";

async fn serve_later(backend: Backend) -> Server {
    crate::serve(backend, &[MASTER_KEY_FLAG, LATER_TEXT]).await
}

async fn serve(backend: Backend) -> Server {
    crate::serve(backend, &[MASTER_KEY_FLAG]).await
}

/// Another homeserver's keywell, for `remote.example`.
async fn serve_remote() -> Server {
    serve_remote_with(&[]).await
}

async fn serve_remote_with(flags: &[&str]) -> Server {
    let deployment = Deployment::new(crate::BINARY, Backend::Embedded).await;
    deployment.set_user_namespaces(&[("@.*:remote.example", true)]);
    deployment.serve(&[&[MASTER_KEY_FLAG, "--server-name=remote.example"], flags].concat()).await
}

async fn keys_of(server: &Server, user_ids: &[impl ToString]) -> Vec<v1::AccountKey> {
    let request = v1::GetOrCreateAccountKeysRequest { user_ids: texts(user_ids) };
    server.grpc.accounts().get_or_create_account_keys(request).await.unwrap().into_inner().results
}

async fn key_of(server: &Server, user_id: &str) -> v1::AccountKey {
    let key = keys_of(server, &[user_id]).await.remove(0);
    assert_eq!(key.error, None);
    key
}

async fn query(server: &Server, keys: &[&str]) -> Value {
    post(server, QUERY_PATH, json!({"account_keys": keys})).await.ok()
}

async fn post(server: &Server, path: &str, body: Value) -> Reply {
    Reply::to(server.http.post(path, body).bearer_auth(HS_TOKEN)).await
}

/// The keys that each user had.
async fn erase(server: &Server, user_ids: &[impl ToString]) -> Vec<v1::ErasedAccount> {
    let request = v1::EraseAccountsRequest { user_ids: texts(user_ids) };
    server.grpc.accounts().erase_accounts(request).await.unwrap().into_inner().results
}

/// The event, and whether it is for clients.
async fn rewrite(server: &Server, event: &Value) -> (Value, bool) {
    let request = v1::RewriteEventsRequest { events_json: texts(&[event]) };
    let results =
        server.grpc.accounts().rewrite_events(request).await.unwrap().into_inner().results;
    let is_for_clients = !results[0].not_for_clients;
    (outcomes(results).remove(0).unwrap(), is_for_clients)
}

fn texts(values: &[impl ToString]) -> Vec<String> {
    values.iter().map(ToString::to_string).collect()
}

fn pdu(sender: &str, kind: &str, content: Value) -> Value {
    json!({
        "type": kind, "sender": sender, "content": content, "room_id": "!room:localhost",
        "auth_events": [], "prev_events": ["$previous"], "depth": 9, "origin_server_ts": 1000,
    })
}

fn message(sender: &str) -> Value {
    pdu(sender, "m.room.message", json!({"body": "Grüße"}))
}

fn member(sender: &str, target: &str, membership: &str) -> Value {
    with(&pdu(sender, "m.room.member", json!({"membership": membership})), "/state_key", target)
}

/// A copy with one more, or one other, member.
fn with(event: &Value, pointer: &str, value: impl Into<Value>) -> Value {
    let (mut event, (parent, name)) = (event.clone(), pointer.rsplit_once('/').unwrap());
    event.pointer_mut(parent).unwrap()[name] = value.into();
    event
}

/// Each event, or its error's message.
fn outcomes(results: Vec<v1::EventResult>) -> Vec<Result<Value, String>> {
    let outcome = |it: v1::EventResult| {
        it.error.map_or_else(
            || Ok(serde_json::from_str(&it.event_json).unwrap()),
            |error| Err(error.message),
        )
    };
    results.into_iter().map(outcome).collect()
}

async fn sign_all(
    server: &Server,
    events: &[impl ToString],
    form: v1::SignatureForm,
) -> Vec<Result<Value, String>> {
    let request = v1::SignEventsRequest { events_json: texts(events), form: form.into() };
    outcomes(server.grpc.accounts().sign_events(request).await.unwrap().into_inner().results)
}

async fn try_sign(server: &Server, event: impl ToString) -> Result<Value, String> {
    sign_all(server, &[event], v1::SignatureForm::Unspecified).await.remove(0)
}

async fn sign(server: &Server, event: &Value) -> Value {
    try_sign(server, event).await.unwrap()
}

async fn verify(server: &Server, events: &[impl ToString]) -> Vec<Validity> {
    let results = server
        .grpc
        .accounts()
        .verify_events(v1::VerifyEventsRequest { events_json: texts(events) })
        .await;
    results.unwrap().into_inner().results.iter().map(v1::Verification::validity).collect()
}

/// Texts that are no event, each in its own way.
fn malformed_like(event: &Value) -> Vec<String> {
    let fields = [
        ("/sender", json!("nobody")),
        ("/content", json!([])),
        ("/depth", json!(0.5)),
        ("/auth_events", json!(7)),
    ];
    let mut all =
        Vec::from_iter(fields.map(|(pointer, value)| with(event, pointer, value).to_string()));
    all.push(with(event, "/content/body", "x".repeat(65_536)).to_string());
    all.extend(["", "[]", "{}", "{", &"[".repeat(5000)].map(String::from));
    all
}
