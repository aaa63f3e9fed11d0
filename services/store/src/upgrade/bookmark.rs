//! The note in which release 0.2.0 kept the last transaction that the bridge took.

use std::path::Path;

use keywell_domain::Reader;
use scylla::client::session::Session;
use xxhash_rust::xxh3::xxh3_64;

use crate::{Context, Result};

/// The file is a checksum (8), the bookmark and zeros. It was never synced, so it may be damaged.
pub fn in_folder(folder: &Path) -> Option<String> {
    let bytes = std::fs::read(folder.join("bookmark")).ok()?;
    let (checksum, rest) = bytes.split_first_chunk()?;
    id_in(rest).filter(|_| *checksum == xxh3_64(rest).to_le_bytes())
}

pub async fn in_keyspace(session: &Session) -> Result<Option<String>> {
    const WHAT: &str = "can't read the table `bookmarks`";
    let read = session.query_unpaged("SELECT value FROM bookmarks WHERE name = 'delivery'", ());
    let rows = read.await.context(WHAT)?.into_rows_result().context(WHAT)?;
    Ok(rows.maybe_first_row::<(Vec<u8>,)>().context(WHAT)?.and_then(|(value,)| id_in(&value)))
}

/// After the version and a number, as bytes.
fn id_in(bookmark: &[u8]) -> Option<String> {
    let mut reader = Reader::new(bookmark);
    reader.format_version(1).and_then(|()| reader.varint()).ok()?;
    reader.text().ok().map(String::from)
}
