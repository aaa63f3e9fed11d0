//! The count watcher.

use std::convert::Infallible;

use keywell_proto::v1;

use crate::{
    BoxError, Client, CursorStore, Error, Shard,
    retry::{Backoff, stream_ended},
};

impl Client {
    /// Gives `handler` the shard's devices as they fall under `below` keys, or every change if
    /// that is 0. Each comes at least once: the cursor is saved after the handler returns. With no
    /// saved cursor, it begins with every device.
    ///
    /// It connects again for as long as it is polled, and returns only what no retry can mend.
    pub async fn watch_counts(
        &self,
        shard: Shard,
        below: u32,
        mut cursors: impl CursorStore,
        mut handler: impl AsyncFnMut(Vec<v1::DeviceCounts>) -> Result<(), BoxError>,
    ) -> Result<Infallible, Error> {
        let mut cursor = cursors.load().await.map_err(Error::Cursor)?;
        let mut backoff = Backoff::new();
        loop {
            let request = v1::WatchCountsRequest {
                shard: shard.index(),
                shard_count: shard.count(),
                below,
                start_with_all_devices: cursor.is_empty(),
                cursor: cursor.clone(),
            };
            let call = || async { self.keys().watch_counts(self.request(request.clone())).await };
            let ended = async {
                let mut stream = self.once(call).await?;
                loop {
                    let batch = stream.message().await?.ok_or_else(stream_ended)?;
                    backoff = Backoff::new();
                    if !batch.changes.is_empty() {
                        handler(batch.changes).await.map_err(Error::Handler)?;
                    }
                    cursors.save(&batch.cursor).await.map_err(Error::Cursor)?;
                    cursor = batch.cursor;
                }
            };
            let ended = ended.await;
            backoff.after_stream(ended).await?;
        }
    }
}
