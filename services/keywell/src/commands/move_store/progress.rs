//! Shows how far a move has come: as a bar on a terminal, and otherwise in the log.

use std::time::{Duration, Instant};

use crate::moving::MoveProgress;
use indicatif::{ProgressBar, ProgressStyle};

const BAR_STEPS: u64 = 1000;
const LOG_EVERY: Duration = Duration::from_secs(10);

pub struct Meter {
    bar: ProgressBar,
    last_logged: Option<Instant>,
}

impl Meter {
    pub fn new() -> anyhow::Result<Self> {
        let style = ProgressStyle::with_template("{wide_bar} {percent:>3}%  {msg}  {eta} left")?;
        Ok(Self { bar: ProgressBar::new(BAR_STEPS).with_style(style), last_logged: None })
    }

    pub fn show(&mut self, MoveProgress { devices, one_time_keys, fraction, .. }: MoveProgress) {
        self.bar.set_position((fraction * BAR_STEPS as f64) as u64);
        self.bar.set_message(format!("{devices} devices, {one_time_keys} keys"));
        if self.bar.is_hidden() && self.last_logged.is_none_or(|at| at.elapsed() >= LOG_EVERY) {
            tracing::info!(devices, one_time_keys, percent = (fraction * 100.0) as u8, "copying");
            self.last_logged = Some(Instant::now());
        }
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
