//! `keywell ready`, for images that have no curl.

use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::ensure;
use clap::Args;
use hyper::Method;
use keywell_files::tls;
use keywell_gateway::{BaseUrl, Upstream};
use keywell_service::Token;

#[derive(Args)]
pub struct ReadyArgs {
    /// A replica's admin listener
    #[arg(long, default_value = "http://127.0.0.1:8472", value_name = "URL")]
    admin_url: BaseUrl,

    /// PEM certificates to trust for that URL, instead of the system's
    #[arg(long, value_name = "FILE")]
    admin_ca_file: Option<PathBuf>,

    /// Keep asking for this long
    #[arg(long, default_value = "0s", value_name = "TIME", value_parser = humantime::parse_duration)]
    wait: Duration,
}

pub async fn run(args: ReadyArgs) -> anyhow::Result<()> {
    let admin = Upstream::new(
        args.admin_url,
        "--admin-url",
        tls::client_config(args.admin_ca_file.as_deref(), None)?,
    );
    let started = Instant::now();
    while let Err(error) = ask(&admin).await {
        if started.elapsed() >= args.wait {
            return Err(error);
        }
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
    println!("ready");
    Ok(())
}

async fn ask(admin: &Upstream) -> anyhow::Result<()> {
    let answer = admin
        .call((Method::GET, "/readyz"), &Token::random(), "", (1000, Duration::from_secs(5)))
        .await?;
    ensure!(
        answer.body == "ready\n",
        "not ready: {:?}",
        String::from_utf8_lossy(&answer.body).trim()
    );
    Ok(())
}
