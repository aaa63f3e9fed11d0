//! The real binary under real faults, judged by the history's checker.

mod cql_proxy;
mod damage;
mod damaged_devices;
mod damaged_queues;
mod disk;
#[cfg(target_os = "linux")]
mod failed_writes;
mod filler;
mod kills;
#[cfg(target_os = "linux")]
mod stock_files;
pub mod workload;

/// `KEYWELL_TEST_DISK_SEED` repeats a run's choices. The timing of threads still varies.
fn seeded_choices() -> rand::rngs::StdRng {
    let given = std::env::var("KEYWELL_TEST_DISK_SEED").map(|seed| seed.parse().unwrap());
    let seed = given.unwrap_or_else(|_| rand::random());
    println!("KEYWELL_TEST_DISK_SEED={seed}");
    rand::SeedableRng::seed_from_u64(seed)
}
