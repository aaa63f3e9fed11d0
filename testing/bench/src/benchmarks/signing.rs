//! Account keys on the embedded store: bulk verification beside bare `verify_strict`, and a query.

use std::time::Instant;

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use keywell_proto::v1;
use keywell_testkit::{Grpc, HS_TOKEN, Http, MASTER_KEY_FLAG, Reply};
use serde_json::{Value, json};

use crate::{
    probes::verify,
    rig::{Bench, Figures, Store, Target::AtLeast},
};

const TOKEN: &str = "of-the-benchmark";
const USERS: u32 = 2048;
const CALLERS: usize = 4;
const CALLS: usize = 6;

pub async fn run(bench: &Bench) -> Result<()> {
    let flags = format!("{MASTER_KEY_FLAG} --grpc-token {TOKEN}");
    let server = Store::new(&bench.keywell).serve(&flags).await?.server;
    let (grpc, users) = (server.grpc.with_token(Some(TOKEN)), bench.size(USERS));
    let user_ids = (0..users).map(|number| format!("@_bridge_{number}:localhost")).collect();
    let request = v1::GetOrCreateAccountKeysRequest { user_ids };
    let keys = grpc.accounts().get_or_create_account_keys(request).await?.into_inner().results;
    let senders = Vec::from_iter(keys.iter().map(|it| &*it.key_user_id));
    let query = json!({"account_keys": Vec::from_iter(keys.iter().map(|it| &it.key))});
    let mut figures = Figures::default();
    for _ in 0..bench.rounds {
        figures.add("events", verify_events(&grpc, &senders).await?);
        figures.add("verify", verify::run(bench.size(50_000))?);
        figures.add("query", query_ms(&server.http, &query, users).await?);
    }
    figures.show("Events verified over gRPC, a second", "events");
    figures.show("Bare verify_strict, signatures/s", "verify");
    figures.judge_ratio("events over bare", "events", "verify", AtLeast(0.6));
    figures.show(&format!("A query of {users} keys over HTTP, ms"), "query");
    Ok(())
}

async fn query_ms(http: &Http, query: &Value, users: u32) -> Result<f64> {
    let request = http.post("/_matrix/federation/v1/query/accounts", query).bearer_auth(HS_TOKEN);
    let started = Instant::now();
    let reply = Reply::to(request).await;
    let (elapsed, answer) = (started.elapsed(), reply.ok());
    let accounts = answer["account_keys"].as_object().into_iter().flat_map(|it| it.values());
    let named = accounts.filter(|account| account["account_name"].is_string()).count();
    ensure!(named == users as usize, "the query has {named} names of {users}");
    Ok(elapsed.as_secs_f64() * 1000.0)
}

/// Events verified a second.
async fn verify_events(grpc: &Grpc, senders: &[&str]) -> Result<f64> {
    let mut client = grpc.accounts();
    let id = |letter: &str| format!("${}", letter.repeat(43));
    let messages = senders.iter().map(|sender| {
        json!({
            "type": "m.room.message", "sender": sender, "room_id": format!("!{}", "R".repeat(43)),
            "content": {"msgtype": "m.text", "body": "A message of a usual length. ".repeat(4)},
            "auth_events": [id("A"), id("B")], "prev_events": [id("C")], "depth": 1234, "origin_server_ts": 1_700_000_000_000_u64,
        })
        .to_string()
    });
    let signed = client
        .sign_events(v1::SignEventsRequest { events_json: messages.collect(), form: 0 })
        .await?;
    let request = v1::VerifyEventsRequest {
        events_json: signed.into_inner().results.into_iter().map(|it| it.event_json).collect(),
    };

    let started = Instant::now();
    let call = async |_| {
        for _ in 0..CALLS {
            let results = client.clone().verify_events(request.clone()).await?.into_inner().results;
            ensure!(
                results.iter().filter(|it| it.validity() == v1::Validity::Valid).count()
                    == senders.len(),
                "{:?}",
                results.first()
            );
        }
        Ok(())
    };
    try_join_all((0..CALLERS).map(&call)).await?;
    Ok((senders.len() * CALLERS * CALLS) as f64 / started.elapsed().as_secs_f64())
}
