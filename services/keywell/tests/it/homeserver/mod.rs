//! keywell in front of a scripted homeserver, for what a real one won't do on demand.

mod addresses;
mod forwarding;
mod leave;
mod nulls;
mod others;
mod prefixes;
mod prompts;
mod proxy;
mod purge;
mod slowness;
mod sync;
mod token_in_query;
mod tokens;
mod uploads;
mod whitelist;

use keywell_testkit::{Backend, Bridge, Peer, Received, Server, json_answer};
use serde_json::{Value, json};

/// The token of `@_bridge_ann:localhost`'s device `GHOST`.
const ANNS_TOKEN: &str = "token-of-ann";

async fn serve_between(flags: &[&str]) -> (Server, Peer, Bridge) {
    let (homeserver, bridge) = (Peer::start().await, Bridge::start().await);
    script(&homeserver, |_| None);
    let urls =
        [&*format!("--homeserver-url={}", homeserver.url), &*bridge.flag()].map(String::from);
    let flags = [&urls.each_ref().map(String::as_str), flags].concat();
    (crate::serve(Backend::Embedded, &flags).await, homeserver, bridge)
}

/// Answers `whoami` truly, and the rest as `special` says, or else with `200 {}`.
fn script(
    homeserver: &Peer,
    special: impl Fn(&Received) -> Option<(u16, Value)> + Send + Sync + 'static,
) {
    homeserver.answer_with(move |request| {
        let is_ann = request
            .headers
            .get("authorization")
            .is_some_and(|it| it.as_bytes().ends_with(ANNS_TOKEN.as_bytes()));
        let (status, body) = match (request.target.contains("/whoami"), is_ann) {
            (true, true) => {
                (200, json!({"user_id": "@_bridge_ann:localhost", "device_id": "GHOST"}))
            }
            (true, false) => {
                (401, json!({"errcode": "M_UNKNOWN_TOKEN", "error": "Who?", "soft_logout": true}))
            }
            _ => special(&request).unwrap_or((200, json!({}))),
        };
        async move { json_answer(status, body) }
    });
}

fn calls_to(homeserver: &Peer, route: &str) -> Vec<Received> {
    homeserver.received().into_iter().filter(|request| request.target.contains(route)).collect()
}
