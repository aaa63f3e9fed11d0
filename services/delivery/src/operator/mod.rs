//! What an operator can see and do, through [`crate::RelayControl`].

mod gauges;
mod inspect;
mod repair;
mod set_aside;

pub use self::{
    inspect::{Backlog, WaitingTransaction},
    set_aside::{SetAsideItem, SetAsidePage},
};
