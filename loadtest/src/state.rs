//! What a run left in the store, so that the next needn't ask every device, and can follow top-ups.

use std::{fs, io::ErrorKind, path::Path};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use crate::{checker::Checker, context::Run};

#[derive(Serialize, Deserialize)]
pub struct State {
    /// The flags that decide names and keys.
    made_with: String,
    /// For each device: the keys that it was ever given, and those that it holds.
    pub devices: Vec<(u32, u32)>,
    /// Whether the second numbers hold. They don't after a run that broke off or had failures.
    pub is_exact: bool,
}

impl State {
    pub fn read(path: &Path, run: &Run<'_>) -> Result<Self> {
        let name = path.display();
        let bytes = fs::read(path).with_context(|| {
            format!("can't read {name}. A load or top-ups that break off leave none: load again")
        })?;
        let state: Self = serde_json::from_slice(&bytes)
            .with_context(|| format!("{name} is not a file from --state"))?;
        ensure!(
            state.made_with == made_with(run) && state.devices.len() == run.plan.devices as usize,
            "{name} is from a run with: {}",
            state.made_with.escape_debug()
        );
        Ok(state)
    }

    /// In one step, so that no run finds half a file.
    pub fn write(path: &Path, run: &Run<'_>, is_exact: bool) -> Result<()> {
        let checker: &Checker = &run.checker.borrow();
        let devices = (0..run.plan.devices).map(|it| (checker.stored(it), checker.held(it)));
        let state = Self { made_with: made_with(run), devices: devices.collect(), is_exact };
        let draft = path.with_added_extension("draft");
        fs::write(&draft, serde_json::to_vec(&state)?)
            .and_then(|()| fs::rename(&draft, path))
            .with_context(|| format!("can't write {}", path.display()))
    }

    /// Before uploads, after which it would be wrong. It also shows early that the path is writable.
    pub fn remove(path: &Path) -> Result<()> {
        match fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => fs::write(path, "")?,
            found => ensure!(
                serde_json::from_slice::<Self>(&found?).is_ok(),
                "{} is not a file from --state, and would be overwritten",
                path.display()
            ),
        }
        Ok(fs::remove_file(path)?)
    }
}

fn made_with(Run { plan, options, .. }: &Run<'_>) -> String {
    format!(
        "{}--seed {} --devices {} --keys-per-device {} --user-prefix {} --server-name {}{}",
        if plan.is_cold() { "cold " } else { "" },
        plan.seed,
        plan.devices,
        plan.keys_per_device,
        options.user_prefix,
        options.server_name,
        if plan.random_signatures { " --random-signatures" } else { "" },
    )
}
