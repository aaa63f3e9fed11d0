//! The promises about keys, on both stores.

mod at_most_once;
mod fallback;
mod fidelity;
mod identity;
mod older_stores;
mod olm;
mod refusals;
mod restore;
mod spent;
