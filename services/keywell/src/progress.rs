//! Shows on a terminal how far a long command has come.

use indicatif::{ProgressBar, ProgressStyle};

const STEPS: u64 = 1000;

/// It leaves the terminal when it is dropped.
pub struct Bar(pub ProgressBar);

impl Bar {
    pub fn new() -> anyhow::Result<Self> {
        let style = ProgressStyle::with_template("{wide_bar} {percent:>3}%  {msg}  {eta} left")?;
        Ok(Self(ProgressBar::new(STEPS).with_style(style)))
    }

    pub fn show(&self, fraction: f64, figures: String) {
        self.0.set_position((fraction * STEPS as f64) as u64);
        self.0.set_message(figures);
    }
}
