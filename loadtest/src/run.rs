//! One run: connect, load, claim, count.

use std::cell::RefCell;

use anyhow::{Context, Result, ensure};
use futures_util::future::OptionFuture;
use keywell_history::Event;
use tokio_util::sync::CancellationToken;

use crate::{
    Audit, DiskUse, Evictor, Measurement, Options, Plan, Rate, Report, Scenario, Setup, Transport,
    Verdict,
    bridge::{Bridge, BridgeListener},
    checker::Checker,
    client::Client,
    context::Run,
    history::Recorder,
    keys::Keys,
    phase::{audit, claim, debts::Debts, top_up, transactions, upload},
    population::Population,
    state::State,
    target::Target,
};

/// For loading, topping up and counting. More would only queue, or be shed.
const MAX_UPLOADERS: u32 = 64;

/// Loads the keys and claims them. Wrong or missing keys are no error: they are in the report.
///
/// Shows its progress on stderr. Signing blocks the calling thread.
pub async fn run(options: &Options) -> Result<Report> {
    let (plan, target) = (Plan::new(options)?, Target::new(options).await?);
    let replicas = target.http_urls.len().max(target.grpc_urls.len());
    ensure!(replicas <= plan.in_flight as usize, "--in-flight is too low for {replicas} replicas");
    ensure!(
        !options.disrupt || (plan.scenario, target.uploads) == (Scenario::Steady, Transport::Grpc),
        "--disrupt is for steady, with --upload-transport grpc"
    );
    let population = Population::new(
        &options.user_prefix,
        &options.server_name,
        plan.devices,
        plan.keys_per_device,
    );
    let keys = Keys::new(population, plan.seed).with_random_signatures(plan.random_signatures);
    let keys = if plan.is_cold() { keys.with_quick_signatures() } else { keys };
    if !options.resume || plan.tops_up {
        keys.prepare_signing();
    }
    let evictor = target.store_dir().map(Evictor::start).transpose()?;
    let history = Recorder::new(options.history.as_deref())?;
    let bridge = Bridge::new(&keys.population, &history, options.bridge_timeout)?;
    let has_feed = options.bridge_listen.is_some() || plan.follows_counts();
    let run = Run {
        options,
        plan: &plan,
        keys: &keys,
        history: &history,
        bridge: has_feed.then_some(&bridge),
        checker: RefCell::new(Checker::new(&keys)),
        shortfall: RefCell::default(),
    };
    eprintln!("{} keys, seed {}", keys.population.total_keys(), plan.seed);
    // Before the load, since a run with faults may end with no server to ask.
    let setup = Some(Setup::observe(&plan, &target).await);
    let report = run.beside_the_feed(&target).await.map(|report| Report { setup, ..report });
    let report = report.and_then(|report| history.finish(has_feed).map(|()| report));
    let report = report.and_then(|report| evictor.map_or(Ok(()), Evictor::stop).map(|()| report));
    if options.clean_up {
        let removed =
            async { audit::clean_up(&target.grpc(1).await?[0], &keys.population, 16).await };
        match (removed.await, report) {
            (Err(error), Ok(mut report)) => {
                report.warnings.push(format!("users are left behind: {error:#}"));
                return Ok(report);
            }
            (_, report) => return report,
        }
    }
    report
}

impl Run<'_> {
    async fn beside_the_feed(&self, target: &Target<'_>) -> Result<Report> {
        let Some(bridge) = self.bridge else { return self.phases(target).await };
        let Some(address) = self.options.bridge_listen else {
            let client = target
                .first_grpc()
                .await
                .context("top-ups need counts: a --grpc-url that answers, or --bridge-listen")?;
            let feed = bridge.watch(client).await?;
            return tokio::select! { report = self.phases(target) => report, error = feed => Err(error) };
        };
        let listener = BridgeListener::bind(address, &target.registration()?.hs_token).await?;
        let phases = async {
            // gRPC has no ping: there, the wait for the load's counts outlasts a backoff.
            if let Some(client) = target.http(1).await?.first_mut() {
                client.ping().await.context("keywell can't ping --bridge-listen")?;
            }
            self.phases(target).await
        };
        tokio::select! { report = phases => report, error = listener.serve(bridge) => Err(error) }
    }

    async fn phases(&self, target: &Target<'_>) -> Result<Report> {
        let Self { options, plan, bridge, .. } = *self;
        // A top-up is for one device, so it takes many to keep up with claims in batches.
        let is_outrun = options.top_up && !plan.is_cold();
        let count = if is_outrun { MAX_UPLOADERS } else { plan.in_flight.min(MAX_UPLOADERS) };
        let mut uploaders = target.clients(target.uploads, count).await?;
        let upload = self.load(&mut uploaders, target).await?;
        let (claim, top_up, late_share) = match plan.scenario {
            Scenario::BulkLoad => (None, None, 0.0),
            _ => self.claim(&mut uploaders, target).await?,
        };
        let audit = self.audit(&mut uploaders).await?;
        let counts = OptionFuture::from(bridge.map(Bridge::finish)).await;
        let (check, shortfall) =
            (std::mem::take(&mut self.checker.borrow_mut().findings), self.shortfall.take());
        // A miss may hide a device that failed, and so excuses a count. It is no excuse for a loss.
        let may_burn = options.tolerate_errors
            || shortfall.first_error.is_some()
            || shortfall.missing_keys > 0;
        let lost_keys = if may_burn { 0 } else { audit.burnt_keys };
        let wrong_counts =
            lost_keys + audit.wrong_devices + counts.as_ref().map_or(0, |it| it.wrong_devices);
        let rate = options.rate.zip(claim.as_ref());
        let report = Report {
            verdict: Verdict::of(
                &check,
                Some(&shortfall).filter(|_| !options.tolerate_errors || check.right == 0),
                wrong_counts,
            ),
            rate: rate.map(|(offered, claim)| {
                Rate::new(offered, claim, shortfall.failed_requests, late_share)
            }),
            setup: None,
            plan: plan.clone(),
            transport: target.claims,
            warnings: Vec::new(),
            upload,
            claim,
            top_up,
            counts,
            check,
            audit,
            shortfall,
        };
        if let Some(path) = options.state.as_ref().filter(|_| report.shortfall.failed_top_ups == 0)
        {
            State::write(path, self, report.verdict == Verdict::Passed && !may_burn)?;
        }
        Ok(report.with_warnings())
    }

    /// The claims, the top-ups beside them, and the share of claims that started late.
    async fn claim(
        &self,
        uploaders: &mut [Client],
        target: &Target<'_>,
    ) -> Result<(Option<Measurement>, Option<Measurement>, f64)> {
        let Self { options, plan, bridge, .. } = *self;
        // In case this run breaks off.
        match &options.state {
            Some(path) if plan.tops_up => State::remove(path)?,
            Some(path) => State::write(path, self, false)?,
            None => {}
        }
        let debts =
            (plan.is_cold() && plan.tops_up).then(|| Debts::new(plan, &self.checker.borrow()));
        let mut claimers = target.clients(target.claims, plan.in_flight).await?;
        let stop = CancellationToken::new();
        let claims = async {
            let _stop_top_ups = stop.drop_guard_ref();
            on_disk(target, claim::run(&mut claimers, self, debts.as_ref())).await
        };
        let feed = bridge.filter(|_| plan.follows_counts());
        let top_ups = plan
            .tops_up
            .then(|| top_up::run(uploaders, target.uploads, self, feed, debts.as_ref(), &stop));
        let senders = if options.transactions { target.http_urls.len() } else { 0 };
        let mut senders = if senders > 0 { target.http(senders).await? } else { Vec::new() };
        let (claims, top_ups, sent) = tokio::join!(
            claims,
            OptionFuture::from(top_ups),
            transactions::run(&mut senders, self, &stop)
        );
        OptionFuture::from(bridge.map(|bridge| bridge.await_transactions(sent))).await;
        let ((claim, late_share), disk) = claims?;
        Ok((Some(Measurement { disk, ..claim }), top_ups.transpose()?, late_share))
    }

    async fn audit(&self, clients: &mut [Client]) -> Result<Audit> {
        let Self { options, plan, keys, bridge, .. } = *self;
        let held = (0..plan.devices).map(|device| u64::from(self.checker.borrow().held(device)));
        let mut audit = Audit { held_keys: held.sum(), ..Audit::default() };
        // The bridge's accounts follow top-ups only in cold, and only while none fails.
        let is_followed = plan.is_cold() && self.shortfall.borrow().failed_top_ups == 0;
        let most = if bridge.is_some() && plan.tops_up && !is_followed {
            plan.devices
        } else {
            options.audit
        };
        let found = |device, count| {
            audit.add(&self.checker.borrow(), device, count, options.tolerate_errors);
            bridge.inspect(|bridge| bridge.note_truth(device, count));
            self.history.record(&Event::Holds { device, count });
        };
        audit::count(clients, &keys.population, most, found).await?;
        Ok(audit)
    }

    /// Uploads, or finds out what earlier runs left.
    async fn load(
        &self,
        clients: &mut [Client],
        target: &Target<'_>,
    ) -> Result<Option<Measurement>> {
        if self.options.resume {
            return self.resume(clients).await.map(|()| None);
        }
        self.options.state.as_deref().map(State::remove).transpose().context("--state")?;
        // A device that an earlier run has left full gets no new count. Asking would warm a cache.
        if let Some(bridge) = self.bridge
            && target.uploads == Transport::Grpc
            && !self.plan.is_cold()
        {
            let found = |device, count| bridge.note_earlier_count(device, count);
            audit::count(clients, &self.keys.population, self.plan.devices, found).await?;
        }
        let (upload, disk) = on_disk(target, upload::run(clients, target.uploads, self)).await?;
        if let Some(bridge) = self.bridge {
            bridge.await_upload().await?;
        }
        Ok(Some(Measurement { disk, ..upload }))
    }

    async fn resume(&self, clients: &mut [Client]) -> Result<()> {
        let found = |device, count| {
            self.checker.borrow_mut().resume(device, count);
            self.bridge.inspect(|bridge| bridge.resume(device, count));
        };
        if let Some(path) = &self.options.state {
            let state = State::read(path, self)?;
            for (device, (stored, held)) in (0..).zip(state.devices) {
                self.checker.borrow_mut().restore(device, stored);
                found(device, held);
            }
            if state.is_exact {
                return Ok(());
            }
        }
        audit::count(clients, &self.keys.population, self.plan.devices, found).await
    }
}

/// Also says what the store's disk did meanwhile, if there is a folder to tell it by.
async fn on_disk<T>(
    target: &Target<'_>,
    phase: impl Future<Output = Result<T>>,
) -> Result<(T, Option<DiskUse>)> {
    let Some(folder) = target.store_dir() else { return Ok((phase.await?, None)) };
    let before =
        DiskUse::so_far(folder).inspect_err(|error| eprintln!("no figures of the disk: {error}"));
    let outcome = phase.await?;
    let used = before.ok().map(|before| DiskUse::so_far(folder).map(|now| now.since(before)));
    Ok((outcome, used.transpose()?))
}
