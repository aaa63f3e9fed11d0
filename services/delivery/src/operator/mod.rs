//! What an operator can see and do, through [`crate::RelayControl`].

mod gauges;
mod inspect;
mod mail;
mod repair;
mod set_aside;

pub use self::{
    inspect::{Backlog, WaitingTransaction},
    mail::{Mail, Waiting},
    set_aside::{SetAsideItem, SetAsidePage},
};
