//! How a command prints what it has found.

use std::{io::Write, time::Duration};

use clap::Args;
use comfy_table::{CellAlignment, Table, presets};
use keywell_proto::v1::Finding;
use serde_json::{Value, json};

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

/// One thing that is wrong: its symptom, its consequence and its fix.
pub fn diagnosis(check: &str, [symptom, consequence, fix]: [impl std::fmt::Display; 3]) -> String {
    format!(
        "FAIL  {check}\n        Symptom:     {symptom}\n        Consequence: {consequence}\n        Fix:         {fix}"
    )
}

pub fn finding_as_text(found: &Finding) -> String {
    let parts = [&found.symptom, &found.consequence, &found.fix];
    diagnosis(&found.check.replace('_', " "), parts.map(|it| printable(it)))
}

pub fn findings_as_json(findings: &[Finding]) -> Value {
    let one = |it: &Finding| json!({"check": it.check, "symptom": it.symptom, "consequence": it.consequence, "fix": it.fix});
    findings.iter().map(one).collect()
}

/// For text that a device or a sender has chosen, and that must not control the operator's terminal.
pub fn printable(text: &str) -> String {
    text.escape_debug().to_string().replace("\\'", "'").replace("\\\"", "\"")
}

pub fn time_of(ms: u64) -> std::time::SystemTime {
    std::time::UNIX_EPOCH + Duration::from_millis(ms)
}

/// A time in the past, and how long ago that is.
pub fn moment(ms: u64) -> String {
    let age = period(keywell_store::age(ms).as_secs());
    format!("{}, {age} ago", humantime::format_rfc3339_seconds(time_of(ms)))
}

/// In the largest unit of which it has at least two.
pub fn period(seconds: u64) -> String {
    let units = [(24 * 3600, "day"), (3600, "hour"), (60, "minute")];
    let (size, unit) =
        units.into_iter().find(|(size, _)| seconds >= 2 * size).unwrap_or((1, "second"));
    counted(seconds / size, unit)
}

pub fn counted(count: impl Into<u64>, noun: &str) -> String {
    let count = count.into();
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
