//! How a command prints what it has found.

use std::io::Write;

use clap::Args;
use comfy_table::{CellAlignment, Table, presets};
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

/// One figure on each line, after its label.
pub fn labelled(lines: impl Iterator<Item = (&'static str, String)>) -> String {
    Vec::from_iter(lines.map(|(label, text)| format!("{label:<15}{text}"))).join("\n")
}

/// Columns as wide as their contents, two spaces apart. The one at `numbers` is set to the right.
pub fn table<const N: usize>(
    rows: impl IntoIterator<Item = [String; N]>,
    numbers: Option<usize>,
) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).add_rows(rows);
    for (index, column) in table.column_iter_mut().enumerate() {
        column.set_padding((0, 2));
        if Some(index) == numbers {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt()
}
