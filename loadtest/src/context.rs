//! What every phase of a run is given.

use std::cell::RefCell;

use crate::{
    Options, Plan, Shortfall, bridge::Bridge, checker::Checker, history::Recorder, keys::Keys,
};

/// What the workers of a run share, on one thread.
pub struct Run<'a> {
    pub options: &'a Options,
    pub plan: &'a Plan,
    pub keys: &'a Keys,
    pub bridge: Option<&'a Bridge<'a>>,
    pub history: &'a Recorder,
    pub checker: RefCell<Checker<'a>>,
    pub shortfall: RefCell<Shortfall>,
}
