//! One run: connect, upload, claim.

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;

use crate::{
    Options, Report, Verdict,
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
        run_phases("http", clients, options).await
    } else {
        let token = match &options.grpc_token {
            Some(token) => token.clone(),
            None => Tokens::read(&options.registration)?.as_token,
        };
        let connecting = options.grpc_url.iter().map(|url| GrpcClient::connect(url, &token));
        let clients = try_join_all(connecting).await?.into_iter().cycle().take(in_flight);
        run_phases("grpc", clients.collect(), options).await
    }
}

async fn run_phases(
    transport: &'static str,
    mut clients: Vec<impl Client>,
    options: &Options,
) -> Result<Report> {
    let Options { devices, keys_per_device, batch, in_flight, .. } = *options;
    // 32 bits survive readers that hold JSON numbers as floats.
    let seed = options.seed.unwrap_or_else(|| rand::random::<u32>().into());
    let population =
        Population::new(&options.user_prefix, &options.server_name, devices, keys_per_device);
    let schedule = Schedule::new(&population, batch, options.max_claims, seed);
    let keys = Keys::new(population, seed);

    eprintln!("signing and uploading {} keys, seed {seed}", keys.population.total_keys());
    let upload = phase::upload::run(&mut clients, &keys).await?;
    eprintln!("claiming");
    let (claim, check, shortfall) = phase::claim::run(&mut clients, &keys, schedule).await?;

    Ok(Report {
        verdict: Verdict::of(&check, &shortfall),
        transport,
        seed,
        devices,
        keys_per_device,
        batch,
        in_flight,
        upload,
        claim,
        check,
        shortfall,
    })
}
