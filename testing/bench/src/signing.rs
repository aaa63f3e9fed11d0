//! Bulk verification of events, through a running keywell's gRPC API.

use std::{path::Path, time::Instant};

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use keywell_proto::v1::{self, account_key_service_client::AccountKeyServiceClient};
use serde_json::json;
use tonic::{Request, transport::Channel};

const USERS: usize = 2048;
const CALLERS: usize = 4;
const CALLS: usize = 6;

/// Prints events verified a second, and writes the body of a query for the users' keys.
pub async fn run(url: &str, token: &str, query: &Path) -> Result<()> {
    let bearer: tonic::metadata::AsciiMetadataValue = format!("Bearer {token}").parse()?;
    let channel = Channel::from_shared(url.to_owned())?.connect().await?;
    let mut client =
        AccountKeyServiceClient::with_interceptor(channel, move |mut request: Request<()>| {
            request.metadata_mut().insert("authorization", bearer.clone());
            Ok(request)
        });
    let user_ids = (0..USERS).map(|number| format!("@_bridge_{number}:localhost")).collect();
    let keys = client
        .get_or_create_account_keys(v1::GetOrCreateAccountKeysRequest { user_ids })
        .await?
        .into_inner()
        .results;
    std::fs::write(
        query,
        json!({"account_keys": Vec::from_iter(keys.iter().map(|it| &it.key))}).to_string(),
    )?;

    let id = |letter: &str| format!("${}", letter.repeat(43));
    let messages = keys.iter().map(|sender| {
        json!({
            "type": "m.room.message", "sender": sender.key_user_id, "room_id": format!("!{}", "R".repeat(43)),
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
                results.iter().filter(|it| it.validity() == v1::Validity::Valid).count() == USERS,
                "{:?}",
                results.first()
            );
        }
        Ok(())
    };
    try_join_all((0..CALLERS).map(&call)).await?;
    println!("{:.0}", (USERS * CALLERS * CALLS) as f64 / started.elapsed().as_secs_f64());
    Ok(())
}
