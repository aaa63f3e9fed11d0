//! Sends one transaction at a time, until the bridge has it or it proves to be at fault.

pub mod body;
mod compose;
mod counts;
mod docket;
mod freeze;
mod retries;
mod search;
mod trial;
mod verdict;

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use keywell_store::{Backoff, Lease, Stored};
use tokio::{
    sync::watch,
    time::{Instant, sleep},
};
use tokio_util::sync::CancellationToken;

use self::{
    body::Opened,
    counts::{Outgoing, Taken},
    search::Search,
    trial::Trial,
    verdict::Role,
};
pub use self::{docket::Docket, retries::Retries};
use crate::{
    Error, Relay, Result, Undelivered,
    aside::mark_of,
    front::{FRONT, Failure, Front, Frozen, Work, new_probe_id},
    monitor,
    queue::{Head, cell::Snapshot},
};

const BACKOFF: Backoff = Backoff::millis(250, 30_000);
/// A bridge that hung rests for this part of that time. With the default timeout, its fourth and
/// last attempt then comes after ten minutes, and ends within fifteen.
const REST_DIVISOR: u32 = 6;
const PING_POLL: Duration = Duration::from_millis(250);
/// So that what is set aside is tried again on an idle bridge too.
const LONGEST_WAIT: Duration = Duration::from_secs(5);
/// At shutdown, so that a transaction the bridge is about to confirm isn't sent to it again.
const LAST_ANSWER_PATIENCE: Duration = Duration::from_secs(5);
const TOO_LARGE: u16 = 413;

/// Works from the stored state. When that changes under it, it ends, and a new one resumes.
pub struct Courier<'a> {
    relay: &'a Relay,
    lease: &'a dyn Lease,
    stop: &'a CancellationToken,
    docket: &'a mut Docket,
    retries: &'a mut Retries,
    state: Stored<Front>,
    unsaved: bool,
    appended: watch::Receiver<Arc<Snapshot<Head>>>,
    counts: Outgoing,
    /// It goes with the state's frozen transaction.
    sending: Option<Sending>,
    last_work: Work,
    opened: Option<Arc<Opened>>,
    /// The first transaction that waits, as it was when it began to go in pieces.
    opened_first: Option<Arc<Opened>>,
    search: Option<Search>,
    trial: Trial,
    complaint: String,
    pauses: u32,
    /// The bridge has taken the last transaction.
    is_flowing: bool,
    joined_bytes: usize,
    /// How many pieces go together, of a transaction that failed whole.
    window: usize,
    /// One of those pieces hangs or crashes the bridge, so each goes alone, and that one once.
    expects_harm: bool,
}

struct Sending {
    body: Bytes,
    homeserver_id: Option<String>,
    /// Those that ride along, unless an earlier courier froze it.
    counts: Option<Taken>,
}

impl Sending {
    fn new(body: Bytes, homeserver_id: Option<String>, counts: Option<Taken>) -> Self {
        Self { body, homeserver_id, counts }
    }
}

impl<'a> Courier<'a> {
    pub async fn resume(
        (relay, lease, stop): (&'a Relay, &'a dyn Lease, &'a CancellationToken),
        docket: &'a mut Docket,
        retries: &'a mut Retries,
    ) -> Result<Self> {
        let state = FRONT.read(relay.store()).await?;
        let mut courier = Self {
            relay,
            lease,
            stop,
            docket,
            retries,
            // Writing it again shuts out the previous holder's write, if that is still on its way.
            unsaved: true,
            appended: relay.control.backlog.head.subscribe(),
            counts: Outgoing::after(relay, &state.value.cursor),
            state,
            sending: None,
            last_work: Work::Counts,
            opened: None,
            opened_first: None,
            search: None,
            trial: Trial::default(),
            complaint: String::new(),
            pauses: 0,
            is_flowing: false,
            joined_bytes: freeze::MAX_JOINED_BYTES,
            window: 1,
            expects_harm: false,
        };
        if let Some(frozen) = courier.state.value.frozen.clone() {
            courier.take_up(frozen).await?;
        }
        Ok(courier)
    }

    /// Goes on with what an earlier courier froze.
    async fn take_up(&mut self, mut frozen: Frozen) -> Result<()> {
        // Damage there must not keep anything from the bridge.
        let set_aside = self.relay.control.set_aside.head.read().await;
        if *self.relay.last_confirmed.lock() == frozen.id {
            self.finish(&frozen).await?;
        } else if set_aside.is_ok_and(|head| head.value.has_seen(mark_of(&frozen.id), 0)) {
            self.put_behind();
        } else if let Some((body, homeserver_id)) = self.make_again(&mut frozen).await? {
            self.sending = Some(Sending::new(body, homeserver_id, None));
            self.state.value.frozen = Some(frozen);
        } else {
            self.thaw();
        }
        let Front { cursor, frozen, .. } = &self.state.value;
        let ahead = frozen.as_ref().and_then(|frozen| frozen.cursor.as_ref());
        self.counts = Outgoing::after(self.relay, ahead.unwrap_or(cursor));
        Ok(())
    }

    pub async fn run(mut self) -> Result<()> {
        loop {
            let mut has_more = Ok(true);
            if self.sending.is_none() && !self.stop.is_cancelled() {
                has_more = self.freeze_next().await;
            }
            // One write confirms the last transaction and freezes the next, if there is one.
            if std::mem::take(&mut self.unsaved) && !self.save().await? {
                return Ok(());
            }
            let has_more = has_more?;
            match self.state.value.frozen.clone() {
                _ if self.stop.is_cancelled() => return Ok(()),
                Some(frozen) if !self.send(&frozen).await? => return Ok(()),
                None if !has_more => self.wait_for_work().await,
                _ => {}
            }
        }
    }

    /// Says whether the stored state is still this courier's.
    async fn save(&mut self) -> Result<bool> {
        let is_saved = self.state.write(self.relay.store()).await?;
        if is_saved {
            self.relay.control.front.note(&self.state.value);
        }
        Ok(is_saved)
    }

    /// Says whether the stored state is still this courier's.
    async fn send(&mut self, frozen: &Frozen) -> Result<bool> {
        let ping = match self.state.value.failure {
            Some(_) => Some(self.relay.control.last_ping().await?),
            None => None,
        };
        let Some((obstacle, rest)) = self.advance(frozen).await? else { return Ok(true) };
        let pause = BACKOFF.after(self.pauses).max(rest);
        tracing::warn!(transaction = frozen.id, error = obstacle.message, retry_in = ?pause, "not delivered");
        let failure = &mut self.state.value.failure;
        if failure.as_ref().is_none_or(|failure| failure.status != obstacle.status) {
            let since_ms = failure.as_ref().unwrap_or(&obstacle).since_ms;
            *failure = Some(Failure { since_ms, ..obstacle });
            if !self.save().await? {
                return Ok(false);
            }
        }
        self.back_off(pause, ping).await?;
        Ok(FRONT.read(self.relay.store()).await?.version == self.state.version)
    }

    /// Takes one step with the frozen transaction. A failure calls for a pause, of at least so long.
    async fn advance(&mut self, frozen: &Frozen) -> Result<Option<(Failure, Duration)>> {
        let Some(sending) = &self.sending else { return Ok(None) };
        let (body, role) = (sending.body.clone(), self.role_of(&frozen.work));
        // Only if the bridge is well does a failure say anything of an item that is tried again.
        let is_new_retry = matches!(frozen.work, Work::Retry(_))
            && sending.counts.is_some()
            && self.trial.is_new();
        if self.trial.is_new() && role == Role::Usual {
            let lone = self.lone_piece(&frozen.work).await?.map(|(_, party)| party);
            self.trial.expect(
                lone.is_some_and(|it| self.docket.is_guilty(it)),
                lone.is_some() && self.expects_harm,
            );
        }
        if self.trial.wants_probe() || is_new_retry {
            let probed = self.probe().await?;
            self.trial.note_probe(&probed);
            if is_new_retry && probed.is_err() {
                self.trial.reset();
                self.thaw();
                return Ok(None);
            }
            if self.trial.is_conclusive(role == Role::Blocking) {
                return self.isolate(frozen, &body).await.map(|()| None);
            }
            if let (Err(error), false) = (probed, self.trial.may_send()) {
                return Ok(Some((Failure::new(error.status(), &error), Duration::ZERO)));
            }
        }
        let started = Instant::now();
        let sent = self.put(&frozen.id, body.clone()).await?;
        monitor::count_attempt(&sent);
        let Err(error) = sent else { return self.confirm(frozen, &body).await.map(|()| None) };
        if error.status() == Some(TOO_LARGE) && self.shrink(frozen, &body) {
            return Ok(None);
        }
        self.trial.note_failure(&error);
        (self.complaint, self.is_flowing) = (error.to_string(), false);
        if role == Role::Trying && !matches!(error, Undelivered::Unreachable(_)) {
            return self.give_up(frozen).await.map(|()| None);
        }
        let failure = (Failure::new(error.status(), &error), started.elapsed() / REST_DIVISOR);
        Ok((!self.trial.may_hurry(role == Role::Blocking)).then_some(failure))
    }

    async fn probe(&self) -> Result<Result<(), Undelivered>> {
        let probed = self.put(&new_probe_id(), Bytes::from_static(br#"{"events":[]}"#)).await?;
        let outcome = if probed.is_ok() { "taken" } else { "failed" };
        metrics::counter!(monitor::PROBES, "outcome" => outcome).increment(1);
        Ok(probed)
    }

    /// A courier that was replaced would set aside what its successor has delivered.
    async fn check_is_current(&self) -> Result<()> {
        let is_current = FRONT.read(self.relay.store()).await?.version == self.state.version;
        is_current.then_some(()).ok_or(Error::TimedOut)
    }

    async fn put(&self, id: &str, body: Bytes) -> Result<Result<(), Undelivered>> {
        if !self.lease.is_held() {
            return Err(Error::TimedOut);
        }
        let give_up = async {
            self.stop.cancelled().await;
            sleep(LAST_ANSWER_PATIENCE).await;
        };
        Ok(tokio::select! {
            biased;
            sent = self.relay.bridge.put_transaction(id, body) => sent,
            () = give_up => Err(Undelivered::Unreachable("keywell stopped waiting, to shut down".into())),
        })
    }

    /// A ping since `ping`, which was read before the attempt, cuts the pause short.
    async fn back_off(&mut self, pause: Duration, ping: Option<u64>) -> Result<()> {
        let until = Instant::now() + pause;
        self.pauses = self.pauses.saturating_add(1);
        while Instant::now() < until
            && self.stop.run_until_cancelled(sleep(PING_POLL)).await.is_some()
        {
            if ping.is_some() && ping != Some(self.relay.control.last_ping().await?) {
                self.pauses = 0;
                break;
            }
        }
        Ok(())
    }

    async fn wait_for_work(&mut self) {
        tokio::select! {
                    biased;
                    () = self.counts.feed.wait() => {}
        _ = self.appended.changed() => {}
        () = sleep(LONGEST_WAIT) => {}
                    () = self.stop.cancelled() => {}
                }
    }
}
