//! One of three replicas fails under claims.

use std::cell::Cell;

use futures_util::future::join_all;
use keywell_testkit::{Http, Server, Signal};
use tokio::sync::Notify;

use super::{await_owners, forwarded, replicas, stock::Stock};

const USERS: usize = 32;
const BATCH: usize = 4;
/// For each replica.
const CALLERS: usize = 2;
/// Of each caller: at least this many before the fault, and this many after it.
const CLAIMS: usize = 8;
const IN_FLIGHT: usize = 3 * CALLERS * BATCH;

/// Claims on every replica while one gets `signal`. Returns the keys asked of it in vain.
async fn fail_under_claims(
    servers: &mut [Server],
    victim: usize,
    signal: Signal,
    stock: &Stock,
) -> usize {
    let mut living = Vec::from_iter(servers.iter().map(|server| server.http.clone()));
    let doomed = living.remove(victim);
    let (claims, unanswered, is_time) = (Cell::new(0), Cell::new(0), Notify::new());
    let is_before_fault = || claims.get() < 3 * CALLERS * CLAIMS;
    let claim = async |http: &Http| {
        let is_answered = stock.claim(http, BATCH).await;
        claims.update(|claims| claims + 1);
        if !is_before_fault() {
            is_time.notify_one();
        }
        is_answered
    };
    let on_victim = join_all((0..CALLERS).map(async |_| {
        // One more, which meets the fault.
        let mut is_last = false;
        while !is_last {
            is_last = !is_before_fault();
            let lost = if claim(&doomed).await { 0 } else { BATCH };
            unanswered.update(|keys| keys + lost);
        }
    }));
    let on_living = join_all(living.iter().cycle().take(2 * CALLERS).map(async |http| {
        let mut after_fault = 0;
        while after_fault < CLAIMS {
            after_fault += usize::from(!is_before_fault());
            assert!(claim(http).await, "a claim to a living replica failed at {signal}");
        }
    }));
    let process = &mut servers[victim].process;
    let fault = async {
        let strike = async {
            is_time.notified().await;
            process.signal(signal);
        };
        tokio::join!(on_living, strike);
        match signal {
            Signal::SIGSTOP => process.signal(Signal::SIGCONT),
            Signal::SIGTERM => process.wait().await.assert_success(),
            _ => drop(process.wait().await),
        }
    };
    tokio::join!(on_victim, fault);
    unanswered.get()
}

async fn each_in_turn(signal: Signal) {
    let (_deployment, mut servers) = replicas(3, &["--scylla-sync-period=200ms"]).await;
    let (stock, mut unanswered) = (Stock::upload(&servers[0].http, USERS, 60).await, 0);
    for victim in 0..3 {
        await_owners(&servers).await;
        unanswered += fail_under_claims(&mut servers, victim, signal, &stock).await;
        assert!(forwarded(&servers[(victim + 1) % 3]).await > 0.0);
        if signal != Signal::SIGSTOP {
            let restarted = servers.remove(victim).start_again().await;
            servers.insert(victim, restarted);
        }
    }
    let burnt = stock.exhaust(&servers[0].http).await;
    println!("{signal}: {burnt} keys burnt, {unanswered} asked for in vain");
    assert!(burnt <= 3 * IN_FLIGHT, "{burnt} keys were burnt");
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn killing_each_replica_fails_no_claim_to_the_others() {
    each_in_turn(Signal::SIGKILL).await;
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn pausing_each_replica_fails_no_claim_to_the_others() {
    each_in_turn(Signal::SIGSTOP).await;
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn draining_each_replica_fails_no_claim_to_the_others() {
    each_in_turn(Signal::SIGTERM).await;
}
