//! A load generator and checker for keywell.
//!
//! A [`run`] uploads really signed keys, claims them back, and checks each one. Names and keys are
//! functions of the seed, so the checker remembers only a few numbers a device.
//!
//! The generator often shares its cores with the server, so requests run on one thread and
//! nothing on the HTTP claim path allocates for a key.

mod answer;
mod bridge;
mod checker;
mod client;
mod context;
mod disk;
mod history;
mod keys;
mod latency;
mod meter;
mod options;
mod pace;
mod phase;
mod population;
mod quick_signer;
mod report;
mod run;
mod scenario;
mod schedule;
mod setup;
mod state;
mod target;
mod timeline;

pub use self::{
    bridge::CountReport,
    checker::Findings,
    disk::{DiskUse, Evictor},
    history::check_history,
    latency::Latency,
    meter::Measurement,
    options::Options,
    pace::Rate,
    phase::{audit::Audit, claim::Shortfall},
    population::device_names,
    report::{Report, Verdict, compare, html},
    run::run,
    scenario::{Plan, Scenario},
    setup::{Machine, Server, Settings, Setup, Store},
    target::Transport,
    timeline::Point,
};
