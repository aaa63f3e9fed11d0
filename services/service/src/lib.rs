//! The key service: runs the domain's rules against a store, for both transports.

mod epoch;
mod error;
mod executor;
mod keys;
mod registers;
mod registration;
mod telemetry;
pub mod text_file;
mod token;
mod uploads;

pub use self::{
    error::{Error, Result},
    keys::{DevicePage, KeyService, ListedDevice, Settings},
    registration::{Ownership, Registration, RegistrationError},
    token::{Token, bearer},
};
