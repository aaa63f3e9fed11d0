//! Ports for processes that must be named before they listen.

use std::{
    net::TcpListener,
    sync::{
        LazyLock,
        atomic::{AtomicU16, Ordering},
    },
};

/// Below the range that the kernel gives to other sockets, so that a port stays free while its
/// owner restarts.
const FIRST: u16 = 10_000;
const COUNT: u16 = 10_000;

/// A loopback port that nothing listens on, and that no other test of this process gets.
pub fn free_port() -> u16 {
    static NEXT: LazyLock<AtomicU16> = LazyLock::new(|| (rand::random::<u16>() % COUNT).into());
    let mut ports = (0..COUNT).map(|_| FIRST + NEXT.fetch_add(1, Ordering::Relaxed) % COUNT);
    ports.find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()).expect("a free port")
}
