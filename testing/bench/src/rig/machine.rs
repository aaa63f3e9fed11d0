//! What Linux says of the machine, its processes and its files.

use std::{env, fs, path::Path, process::Command};

use anyhow::{Context, Result};

use super::programs::output;

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

pub async fn description() -> Result<String> {
    let model = field("/proc/cpuinfo", "model name").unwrap_or_else(|_| "unnamed".into());
    let kinds = output(Command::new("df").arg("--output=fstype").arg(env::temp_dir())).await?;
    let kind = kinds.lines().last().unwrap_or_default();
    Ok(format!("{} cores ({model}), stores on {kind}", cores()))
}

/// The ticks of all cores so far, and those that a hypervisor gave to others.
pub fn cpu_ticks() -> Result<(f64, f64)> {
    let stat = fs::read_to_string("/proc/stat")?;
    let ticks = stat.split_whitespace().skip(1).take(8).map(str::parse);
    let ticks: Vec<f64> = ticks.collect::<Result<_, _>>()?;
    Ok((ticks.iter().sum(), ticks[7]))
}

/// The most memory that a process has had resident.
pub fn peak_megabytes(process: u32) -> Result<f64> {
    let kibibytes = field(&format!("/proc/{process}/status"), "VmHWM")?;
    Ok(kibibytes.trim_end_matches(" kB").parse::<f64>()? * 1024.0 / 1e6)
}

/// The user and system time of a process so far, with all its threads.
pub fn cpu_seconds(process: u32) -> Result<f64> {
    let stat = fs::read_to_string(format!("/proc/{process}/stat"))?;
    let fields = stat.rsplit_once(')').context("a process has no name")?.1.split_whitespace();
    let ticks = fields.skip(11).take(2).map(str::parse::<f64>).sum::<Result<f64, _>>()?;
    // Linux counts these in hundredths of a second, whatever its own clock.
    Ok(ticks / 100.0)
}

pub async fn free_bytes(folder: &Path) -> Result<f64> {
    let printed = output(Command::new("df").args(["-B1", "--output=avail"]).arg(folder)).await?;
    Ok(printed.lines().last().unwrap_or_default().trim().parse()?)
}

/// The blocks that a folder takes.
pub async fn disk_bytes(folder: &Path) -> Result<f64> {
    // It fails if a file goes while it counts, and still prints the sum of the others.
    let mut du = Command::new("du");
    let exit = keywell_testkit::Process::run(du.arg("-sB1").arg(folder)).await;
    Ok(exit.stdout.split_whitespace().next().context(exit.stderr.clone())?.parse()?)
}

fn field(file: &str, name: &str) -> Result<String> {
    let text = fs::read_to_string(file)?;
    let line = text.lines().find_map(|line| line.strip_prefix(name)?.split_once(':'));
    Ok(line.with_context(|| format!("{file} has no {name}"))?.1.trim().into())
}
