//! SIGKILL under load, again and again.

use std::time::Duration;

use keywell_testkit::{Backend, Server, Signal, on_both_stores};

use super::workload::Workload;
use crate::serve;

/// So small that journal files and checkpoints come and go between the kills.
pub const SMALL_CACHE: &str = "--cache-bytes=256KiB";

on_both_stores!(sigkill_at_any_moment_breaks_no_promise);

pub async fn kill_under_load(server: &mut Server, workload: &Workload) {
    assert!(workload.round(&server.http).await);
    let kill = async {
        tokio::time::sleep(Duration::from_millis(rand::random_range(0..200))).await;
        server.process.stop(Signal::SIGKILL).await;
    };
    tokio::join!(kill, async { while workload.round(&server.http).await {} });
}

async fn sigkill_at_any_moment_breaks_no_promise(backend: Backend) {
    let (mut server, workload) = (serve(backend, &[SMALL_CACHE]).await, Workload::default());
    for _ in 0..if backend == Backend::Embedded { 25 } else { 5 } {
        kill_under_load(&mut server, &workload).await;
        server = server.start_again().await;
        workload.repeat_uploads(&server.http).await;
    }
    assert!(workload.assert_sound(&server).await.unknown_claims > 0);
}
