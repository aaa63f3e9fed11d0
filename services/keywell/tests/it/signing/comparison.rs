//! keywell against Synapse's own functions. `testing/testkit/comparison` makes the cases and compares; this
//! relays its calls.
//!
//! `KEYWELL_TEST_COMPARISON="EVENTS ROOMS SEED"` sets another run than the short one.

use std::process::Stdio;

use keywell_proto::v1::{self, SignatureForm};
use keywell_testkit::{Backend, Server, required_variable};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    process::Command,
};

use super::{keys_of, serve};

const SHORT_RUN: &str = "3000 150 1";

#[derive(Deserialize)]
#[serde(tag = "rpc")]
enum Call {
    GetOrCreateAccountKeys { user_ids: Vec<String> },
    SignEvents { events_json: Vec<String>, under_key: bool },
    VerifyEvents { events_json: Vec<String> },
    JudgeEvents { events_json: Vec<String>, auth_events: Vec<Known>, current_state: Vec<Known> },
}

#[derive(Deserialize)]
struct Known {
    event_id: String,
    event_json: String,
    rejected: bool,
}

fn known(events: Vec<Known>) -> Vec<v1::KnownEvent> {
    let convert = |Known { event_id, event_json, rejected }| v1::KnownEvent {
        event_id,
        event_json,
        rejected,
    };
    events.into_iter().map(convert).collect()
}

/// `VERDICT_SOFT_FAIL` as `SOFT_FAIL`.
fn short(name: &str) -> &str {
    name.split_once('_').unwrap().1
}

async fn relay(server: &Server, call: Call) -> Value {
    match call {
        Call::GetOrCreateAccountKeys { user_ids } => {
            let keys = keys_of(server, &user_ids).await.into_iter();
            keys.map(|it| json!({"key_user_id": it.key_user_id})).collect()
        }
        Call::SignEvents { events_json, under_key } => {
            let form = if under_key { SignatureForm::UnderKey } else { SignatureForm::Unspecified };
            let request = v1::SignEventsRequest { events_json, form: form.into() };
            let answer = server.grpc.accounts().sign_events(request).await.unwrap().into_inner();
            Value::from_iter(answer.results.into_iter().map(|it| {
                let error = it.error.unwrap_or_default().message;
                json!({"event_json": it.event_json, "event_id": it.event_id, "error": error})
            }))
        }
        Call::VerifyEvents { events_json } => {
            let request = v1::VerifyEventsRequest { events_json };
            let answer = server.grpc.accounts().verify_events(request).await.unwrap().into_inner();
            Value::from_iter(answer.results.into_iter().map(|it| {
                let validity = short(it.validity().as_str_name());
                json!({"validity": validity, "event_id": it.event_id, "reason": it.reason})
            }))
        }
        Call::JudgeEvents { events_json, auth_events, current_state } => {
            let (auth_events, current_state) = (known(auth_events), known(current_state));
            let request = v1::JudgeEventsRequest {
                events_json,
                auth_events,
                current_state,
                stable_names: false,
            };
            let answer = server.grpc.send_keys().judge_events(request).await.unwrap().into_inner();
            Value::from_iter(answer.results.into_iter().map(|it| {
                json!({
                    "verdict": short(it.verdict().as_str_name()), "event_id": it.event_id,
                    "redacted_json": it.redacted_json, "reason": it.reason,
                })
            }))
        }
    }
}

#[tokio::test]
#[ignore = "needs Synapse's Python: run scripts/test"]
async fn events_and_rooms_fare_as_in_synapse_but_for_the_listed_cases() {
    let server = serve(Backend::Embedded).await;
    let run = std::env::var("KEYWELL_TEST_COMPARISON").unwrap_or_else(|_| SHORT_RUN.into());
    let mut python = Command::new(required_variable("KEYWELL_TEST_SYNAPSE_PYTHON"))
        .args(["-B", "-m", "comparison"])
        .args(run.split_whitespace())
        .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../../testing/testkit"))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    let mut answers = python.stdin.take().unwrap();
    let mut calls = BufReader::new(python.stdout.take().unwrap()).lines();
    while let Some(call) = calls.next_line().await.unwrap() {
        let answer = relay(&server, serde_json::from_str(&call).unwrap()).await;
        answers.write_all(format!("{answer}\n").as_bytes()).await.unwrap();
    }
    assert!(python.wait().await.unwrap().success(), "its report is on standard error");
}
