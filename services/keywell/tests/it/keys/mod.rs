//! The promises about keys, on both stores.

mod at_most_once;
mod fallback;
mod fidelity;
mod identity;
mod olm;
mod refusals;
mod restore;
