//! A load generator and checker for keywell.
//!
//! A [`run`] uploads really signed keys, claims them back, and checks each one. Names and keys are
//! functions of the seed, so the checker remembers only one bit a key.
//!
//! The generator often shares its cores with the server, so requests run on one thread and
//! nothing on the HTTP claim path allocates for a key.

mod answer;
mod bridge;
mod checker;
mod client;
mod keys;
mod meter;
mod options;
mod pace;
mod phase;
mod population;
mod report;
mod run;
mod schedule;
mod tokens;

pub use bridge::CountReport;
pub use checker::Findings;
pub use meter::{Latency, Measurement};
pub use options::Options;
pub use pace::Rate;
pub use phase::claim::Shortfall;
pub use report::{Report, Verdict};
pub use run::run;
