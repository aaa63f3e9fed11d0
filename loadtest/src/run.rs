//! One run: connect, upload, claim.

use anyhow::{Context, Result, ensure};
use futures_util::future::{OptionFuture, try_join_all};

use crate::{
    Options, Rate, Report, Verdict,
    bridge::{Bridge, BridgeListener},
    client::{Client, GrpcClient, HttpClient},
    keys::Keys,
    phase,
    population::Population,
    schedule::Schedule,
    tokens::Tokens,
};

/// Loads the keys and claims them. Wrong or missing keys are no error: they are in the report.
///
/// Says on stderr which phase it is in. Signing blocks the calling thread.
pub async fn run(options: &Options) -> Result<Report> {
    let in_flight = options.in_flight as usize;
    let replicas = options.http_url.len().max(options.grpc_url.len());
    ensure!(
        (1..=in_flight).contains(&replicas),
        "--in-flight {in_flight} can't keep {replicas} replicas busy"
    );
    if options.grpc_url.is_empty() {
        let tokens = Tokens::read(&options.registration)?;
        let urls = options.http_url.iter().cycle().take(in_flight);
        let clients = try_join_all(urls.map(|url| HttpClient::connect(url, &tokens))).await?;
        run_with("http", clients, options).await
    } else {
        let token = match &options.grpc_token {
            Some(token) => token.clone(),
            None => Tokens::read(&options.registration)?.as_token,
        };
        let connecting = options.grpc_url.iter().map(|url| GrpcClient::connect(url, &token));
        let clients = try_join_all(connecting).await?.into_iter().cycle().take(in_flight);
        run_with("grpc", clients.collect(), options).await
    }
}

/// Runs the phases, beside the bridge if there is to be one.
async fn run_with(
    transport: &'static str,
    clients: Vec<impl Client>,
    options: &Options,
) -> Result<Report> {
    let Options { devices, keys_per_device, .. } = *options;
    // 32 bits survive readers that hold JSON numbers as floats.
    let seed = options.seed.unwrap_or_else(|| rand::random::<u32>().into());
    let population =
        Population::new(&options.user_prefix, &options.server_name, devices, keys_per_device);
    let keys = Keys::new(population, seed).with_random_signatures(options.random_signatures);
    let run = Run { transport, options, seed, keys: &keys };
    let Some(address) = options.bridge_listen else { return run.phases(clients, None).await };

    let tokens = Tokens::read(&options.registration)?;
    let listener = BridgeListener::bind(address, &tokens).await?;
    let bridge = Bridge::new(&keys.population, options.bridge_timeout)?;
    let phases = async {
        // gRPC has no ping: there, the wait for the upload's counts outlasts a backoff.
        if let Some(url) = options.http_url.first() {
            let mut client = HttpClient::connect(url, &tokens).await?;
            client.ping().await.context("keywell can't ping --bridge-listen")?;
        }
        run.phases(clients, Some(&bridge)).await
    };
    tokio::select! {
        report = phases => report,
        error = listener.serve(&bridge) => Err(error),
    }
}

struct Run<'a> {
    transport: &'static str,
    options: &'a Options,
    seed: u64,
    keys: &'a Keys,
}

impl Run<'_> {
    async fn phases(
        &self,
        mut clients: Vec<impl Client>,
        bridge: Option<&Bridge<'_>>,
    ) -> Result<Report> {
        let Self { transport, options, seed, keys } = *self;
        let Options { devices, keys_per_device, batch, in_flight, random_signatures, .. } =
            *options;
        let schedule = Schedule::new(&keys.population, batch, options.max_claims, seed);

        eprintln!("uploading {} keys, seed {seed}", keys.population.total_keys());
        let upload = phase::upload::run(&mut clients, keys).await?;
        if let Some(bridge) = bridge {
            bridge.await_upload().await?;
        }
        eprintln!("claiming");
        let (claim, check, shortfall) =
            phase::claim::run(&mut clients, keys, schedule, options, bridge).await?;
        let counts = OptionFuture::from(bridge.map(Bridge::finish)).await;

        let wrong_counts = counts.as_ref().map_or(0, |counts| counts.wrong_devices);
        let rate =
            |offered| Rate::new(offered, claim.requests, shortfall.failed_requests, claim.seconds);
        Ok(Report {
            verdict: Verdict::of(&check, &shortfall, wrong_counts),
            rate: options.rate.map(rate),
            transport,
            seed,
            devices,
            keys_per_device,
            batch,
            in_flight,
            random_signatures,
            upload,
            claim,
            counts,
            check,
            shortfall,
        })
    }
}
