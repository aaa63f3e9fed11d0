//! The mailbox's part in the fixtures of stored formats.

use keywell_testkit::Server;
use serde_json::Value;

use super::{Worker, due, send};

/// Leaves a page, some recent messages and an acknowledgement, and returns the numbers that wait.
pub async fn populate(server: &Server) -> Value {
    send(server, 0..12, 5500).await;
    send(server, 12..24, 0).await;
    Worker::connect(server, 0, 2).await.take(server, &due(0..24, 0, 2)).await;
    due(0..24, 1, 2).into()
}

/// A fixture from before the mailbox has no numbers, and must take new messages all the same.
pub async fn assert_whole(server: &Server, numbers: &Value) {
    let waiting: Option<Vec<u64>> = serde_json::from_value(numbers.clone()).unwrap();
    send(server, 24..25, 0).await;
    let all = Vec::from_iter(waiting.into_iter().flatten().chain([24]));
    Worker::connect(server, 0, 1).await.expect(&all).await;
}
