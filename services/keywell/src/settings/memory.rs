//! What keywell takes of the memory unless `--cache-bytes` is given.

use sysinfo::{ProcessRefreshKind, ProcessesToUpdate, System};

const LEAST: u64 = 256 << 20;
/// Beyond this an operator should choose: the machine may be shared with a database.
const MOST: u64 = 2 << 30;

pub fn default_cache_bytes() -> usize {
    cache_bytes_for(available_bytes())
}

/// For a cluster's changes that wait for a checkpoint. A takeover may double them for a while.
pub fn default_change_bytes() -> Option<usize> {
    Some((available_bytes() / 3).min(4 * MOST))
        .filter(|bytes| *bytes > LEAST)
        .map(|bytes| bytes as usize)
}

fn cache_bytes_for(memory: u64) -> usize {
    (memory / 8).clamp(LEAST, MOST) as usize
}

/// The machine's memory, or less if a container or a service manager limits this process. 0 if unknown.
fn available_bytes() -> u64 {
    let Ok(mut system) = System::new() else { return 0 };
    system.refresh_memory();
    let own = sysinfo::get_current_pid().ok().and_then(|pid| {
        let (own, nothing) = (ProcessesToUpdate::Some(&[pid]), ProcessRefreshKind::nothing());
        system.refresh_processes_specifics(own, false, nothing);
        system.process(pid)?.cgroup_limits()
    });
    let limits = [own, system.cgroup_limits()].into_iter().flatten();
    limits.map(|limits| limits.total_memory).fold(system.total_memory(), u64::min)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cache_takes_an_eighth_of_the_memory_within_bounds() {
        let mebibytes = [0, 512, 2048, 8192, 1 << 20].map(|it| cache_bytes_for(it << 20) >> 20);
        assert_eq!(mebibytes, [256, 256, 256, 1024, 2048]);
        assert!(available_bytes() > LEAST, "this machine's memory was not found");
    }
}
