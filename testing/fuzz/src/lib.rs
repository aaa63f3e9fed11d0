//! Fuzz targets. Each panics if it finds a fault, and says whether its input got past the parser.
//!
//! `seeds/<target>` has an input on each line. Plain `cargo test` runs those.

#![allow(clippy::unwrap_used, clippy::panic)]

mod cursors;
mod events;
mod files;
mod journal;
mod keys;
mod records;
mod requests;
mod rpcs;
mod server;
mod stored;

/// One input's run.
pub type Target = fn(&[u8]) -> bool;

const TARGETS: &[(&str, Target)] = &[
    ("cursors", cursors::run),
    ("events", events::run),
    ("files", files::run),
    ("journal", journal::run),
    ("keys", keys::run),
    ("records", records::run),
    ("requests", requests::run),
    ("rpcs", rpcs::run),
    ("stored", stored::run),
];

/// The target with this name.
pub fn target(name: &str) -> Target {
    TARGETS
        .iter()
        .find(|(known, _)| *known == name)
        .unwrap_or_else(|| panic!("there is no target {name:?}"))
        .1
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_seed_gets_past_its_parser() {
        for (name, run) in super::TARGETS {
            let seeds =
                std::fs::read_to_string(format!("{}/seeds/{name}", env!("CARGO_MANIFEST_DIR")))
                    .unwrap();
            seeds.lines().for_each(|seed| assert!(run(seed.as_bytes()), "{name}: {seed}"));
        }
    }
}
