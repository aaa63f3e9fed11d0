//! The real binary under real faults, judged by the history's checker.

mod cql_proxy;
mod damage;
mod disk;
mod kills;
pub mod workload;
