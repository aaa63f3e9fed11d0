//! A registration means what it means to Synapse, or is refused.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod bridges;
mod oddities;
mod synapse;

const START: &str =
    "id: b\nurl: http://keywell:8470\nas_token: a\nhs_token: h\nsender_localpart: bot\n";

fn with_regex(regex: &str) -> String {
    format!("{START}namespaces:\n  users:\n  - regex: '{regex}'\n    exclusive: true\n")
}
