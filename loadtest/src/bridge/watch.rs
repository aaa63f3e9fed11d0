//! Counts through `WatchCounts`, as a bridge's worker gets them.

use std::time::Duration;

use anyhow::{Error, Result};

use super::Bridge;
use crate::client::{GrpcClient, in_time};

const MAX_FAILURES: u32 = 60;

impl Bridge<'_> {
    /// Opens the stream, and returns what follows it. That ends only if it can't resume.
    pub async fn watch(&self, mut client: GrpcClient) -> Result<impl Future<Output = Error>> {
        let mut stream = in_time(client.watch_counts(Vec::new())).await;
        if let Err(error) = stream {
            return Err(error.context("can't watch counts"));
        }
        Ok(async move {
            let (mut cursor, mut failures) = (Vec::new(), 0);
            loop {
                failures += 1;
                match stream {
                    Ok(mut stream) => {
                        while let Ok(Some(response)) = stream.message().await {
                            for change in &response.changes {
                                let Some(device) = &change.device else { continue };
                                let count = GrpcClient::count(change.counts.as_ref());
                                self.hear((&device.user_id, &device.device_id), count);
                            }
                            (cursor, failures) = (response.cursor, 0);
                        }
                    }
                    Err(error) if failures >= MAX_FAILURES => {
                        return error.context("can't watch counts");
                    }
                    Err(_) => {}
                }
                tokio::time::sleep(Duration::from_millis(500)).await;
                stream = in_time(client.watch_counts(cursor.clone())).await;
            }
        })
    }
}
