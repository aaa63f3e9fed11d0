//! Plays the homeserver: numbered transactions, one at a time, each until it is acknowledged.

use std::time::Duration;

use keywell_history::Event;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::{client::HttpClient, context::Run};

const PAUSE: Duration = Duration::from_millis(250);

/// Returns how many were acknowledged.
pub async fn run(clients: &mut [HttpClient], run: &Run<'_>, stop: &CancellationToken) -> u64 {
    let (mut transaction, mut turn) = (0, 0);
    while !clients.is_empty() && stop.run_until_cancelled(tokio::time::sleep(PAUSE)).await.is_some()
    {
        let message =
            json!({"type": "org.keywell.loadtest", "content": {"loadtest_number": transaction}});
        let body = json!({"events": [], "to_device": [message]}).to_string();
        turn = (turn + 1) % clients.len();
        match clients[turn]
            .transaction(&format!("loadtest-{}-{transaction}", run.plan.seed), body)
            .await
        {
            Ok(()) => {
                run.history.record(&Event::Accepted { transaction });
                transaction += 1;
            }
            Err(error) => run.shortfall.borrow_mut().note_error(&error),
        }
    }
    transaction
}
