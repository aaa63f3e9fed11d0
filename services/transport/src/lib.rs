//! How a listener takes a client in, and the bounds on that client's memory and slowness.

mod accept;
mod budget;
mod pace;

pub use self::{
    accept::accept,
    budget::{Budget, Reserved},
    pace::{Pace, SlowReader},
};
