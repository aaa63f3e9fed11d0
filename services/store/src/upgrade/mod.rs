//! The one place that knows earlier releases, and brings what they stored up to date.
//!
//! | Release | Commit | Format | CQL schema |
//! |---|---|---|---|
//! | 0.1.0 | c083baa | 1 | 2 |
//! | 0.2.0 | 06d6b2d | 2 | 3 |

mod fence;
mod schema;
mod transactions;

pub use self::{schema::migrate, transactions::convert_transactions};

/// Whether release 0.1.0 made this cursor. It names no store, so only a scan can answer it.
pub fn is_first_cursor(cursor: &[u8]) -> bool {
    // Its format, an epoch and a position, at least.
    matches!(cursor, [1, _, _, ..])
}
