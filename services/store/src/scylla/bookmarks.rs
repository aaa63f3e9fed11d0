//! The `bookmarks` table, which has one row.

use bytes::Bytes;

use super::client::{Client, Plain};
use crate::{Bookmark, Result};

pub struct Bookmarks {
    select: Plain,
    update: Plain,
}

impl Bookmarks {
    pub async fn prepare(client: &Client) -> Result<Self> {
        let update = "UPDATE bookmarks USING TIMESTAMP ? SET value = ? WHERE name = 'delivery'";
        Ok(Self {
            select: client.plain("SELECT value FROM bookmarks WHERE name = 'delivery'").await?,
            update: client.plain(update).await?,
        })
    }

    /// A damaged one counts as forgotten.
    pub async fn read(&self, client: &Client) -> Result<Option<Bookmark>> {
        let row: Option<(Bytes,)> = client.rows(&self.select, ()).await?.pop();
        Ok(row.and_then(|(value,)| Bookmark::decode(&value).ok()))
    }

    pub async fn write(&self, client: &Client, bookmark: &Bookmark) -> Result<()> {
        let timestamp = i64::try_from(bookmark.order).unwrap_or(i64::MAX);
        client.run(&self.update, (timestamp, bookmark.encode())).await
    }
}
