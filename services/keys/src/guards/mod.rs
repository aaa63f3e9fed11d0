//! What keeps a replica from serving the wrong store: another bridge's, an old copy, or a retired one.

pub mod binding;
pub mod copies;
pub mod epoch;
pub mod identity;
pub mod move_marks;
pub mod witness;
