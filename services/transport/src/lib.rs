//! The bounds that both transports put on a client: on its memory, and on its slowness.

mod budget;
mod pace;

pub use self::{
    budget::{Budget, Reserved},
    pace::{Pace, SlowReader},
};
