//! How a command prints what it has found.

use std::io::Write;

use clap::Args;
use serde_json::Value;

#[derive(Args, Clone, Copy)]
pub struct Output {
    /// Print one JSON object, for programs
    #[arg(long)]
    pub json: bool,
}

impl Output {
    pub fn print(self, json: &Value, text: &str) -> anyhow::Result<()> {
        let mut out = std::io::stdout();
        let written = if self.json { writeln!(out, "{json}") } else { writeln!(out, "{text}") };
        match written {
            // As after `| head`.
            Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(()),
            written => Ok(written?),
        }
    }
}
