//! Reads the files that operators give keywell's commands.

pub mod certificate;
pub mod text_file;
pub mod tls;
pub mod user_list;
pub mod verifier;
