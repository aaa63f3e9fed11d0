//! A device that stays low is announced again.

use keywell_proto::v1;
use keywell_testkit::{Backend, Bridge, COUNTS, Device, Signal, eventually, on_both_stores};

use super::{plain_upload, serve_bridge};
use crate::stocked;

on_both_stores!(the_bridge_and_workers_hear_again_of_a_device_that_stays_low);

fn times_told(bridge: &Bridge, device: &Device) -> usize {
    bridge.transactions().iter().filter(|it| it[COUNTS].get(&device.user_id).is_some()).count()
}

async fn the_bridge_and_workers_hear_again_of_a_device_that_stays_low(backend: Backend) {
    let (_, server, bridge) = serve_bridge(backend, &[]).await;
    let watching = server.grpc.client().watch_counts(v1::WatchCountsRequest::default()).await;
    let mut stream = watching.unwrap().into_inner();
    let (full, _) = stocked(&server, "full", 50).await;
    bridge.await_count(&full, 50).await;
    // The scan of a first start may name a device a second time, and is over after this.
    let (later, _) = stocked(&server, "later", 50).await;
    bridge.await_count(&later, 50).await;
    let told = times_told(&bridge, &full);
    let (low, _) = stocked(&server, "low", 49).await;
    eventually("a reminder", async || (times_told(&bridge, &low) > 1).then_some(())).await;
    assert_eq!(times_told(&bridge, &full), told);
    assert!(server.metric("keywell_reminders_total", &[]).await > 0.0);

    let mut named = Vec::new();
    eventually("a reminder for the worker", async || {
        let answer = tokio::time::timeout(std::time::Duration::from_secs(1), stream.message());
        let changes = answer.await.ok()?.unwrap().unwrap().changes;
        named.extend(changes.into_iter().map(|change| change.device.unwrap().user_id));
        (named.iter().filter(|user_id| **user_id == low.user_id).count() > 1).then_some(())
    })
    .await;
}

#[tokio::test]
async fn reminders_survive_a_restart() {
    let (_, server, bridge) = serve_bridge(Backend::Embedded, &[]).await;
    let (low, _) = stocked(&server, "low", 1).await;
    bridge.await_count(&low, 1).await;
    let _server = server.restart(Signal::SIGTERM).await;
    let before = times_told(&bridge, &low);
    eventually("a reminder", async || (times_told(&bridge, &low) > before).then_some(())).await;
}

#[tokio::test]
async fn a_device_that_has_just_run_low_is_reminded_before_those_that_were_abandoned() {
    let (_, server, bridge) = serve_bridge(Backend::Embedded, &[]).await;
    for first in (0..3000).step_by(100) {
        let uploads = Vec::from_iter((first..first + 100).map(|number| plain_upload(number, 1)));
        let stored = uploads.iter().map(|upload| server.grpc.upload(upload));
        futures_util::future::try_join_all(stored).await.unwrap();
    }
    let (live, _) = stocked(&server, "live", 1).await;
    bridge.await_count(&live, 1).await;
    let reminders = async || server.metric("keywell_reminders_total", &[]).await;
    let before = reminders().await;
    eventually("a reminder", async || {
        tokio::time::sleep(std::time::Duration::from_millis(500)).await;
        (times_told(&bridge, &live) > 1).then_some(())
    })
    .await;
    let ahead = reminders().await - before;
    assert!(ahead < 1000.0, "{ahead} were reminded first");
}
