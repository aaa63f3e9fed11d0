//! Brings what earlier releases stored up to date. Their queues are left to `delivery`'s `upgrade`.
//!
//! | Release | Commit | Format | CQL schema |
//! |---|---|---|---|
//! | 0.1.0 | c083baa | 1 | 2 |
//! | 0.2.0 | 06d6b2d | 2 | 3 |

pub(crate) mod bookmark;
mod fence;
mod schema;

pub use self::schema::migrate;

/// Whether release 0.1.0 made this cursor. It names no store, so only a scan can answer it.
pub fn is_first_cursor(cursor: &[u8]) -> bool {
    // Its format, an epoch and a position, at least.
    matches!(cursor, [1, _, _, ..])
}
