//! Notices a snapshot that was loaded into the keyspace.

use super::{
    Database, Provenance,
    layout::{LAYOUT, Layout},
    record::is_loaded_later,
};
use crate::{Result, StoreError};

/// A snapshot brings rows all over the ring.
const SAMPLED_ROWS: usize = 100;

pub async fn suspicion(database: &dyn Database) -> Result<Option<String>> {
    // First: a replica that starts meanwhile settles here before it makes the logs.
    let layout = LAYOUT.get(database).await?.0;
    let rows = database.scan_rows(i64::MIN, SAMPLED_ROWS).await?.rows;
    let is_empty = layout.is_none() && rows.is_empty();
    let has_foreign_rows =
        |layout: Layout| rows.iter().any(|(_, row)| is_loaded_later(row, &layout));
    Ok(match database.provenance().await? {
        Provenance::ForRestore if is_empty => {
            return Err(StoreError::new(
                "the keyspace was made for a restore: load the snapshot into it first, and then start \
                 keywell with a higher --restore-epoch",
            ));
        }
        Provenance::New if is_empty => None,
        Provenance::New | Provenance::ForRestore => Some("a snapshot was loaded into it".into()),
        Provenance::Elsewhere(name) => {
            Some(format!("its data was written in other tables, of {name}"))
        }
        Provenance::Own | Provenance::Unmarked => layout
            .is_some_and(has_foreign_rows)
            .then(|| "a snapshot was loaded into it after its first start".into()),
    })
}

/// Marks a keyspace that has no mark yet as its contents' own.
pub async fn claim(database: &dyn Database) -> Result<()> {
    match database.provenance().await? {
        Provenance::New | Provenance::Unmarked if suspicion(database).await?.is_none() => {
            database.settle_here().await
        }
        _ => Ok(()),
    }
}
