//! `keywell ready`, for images that have no curl.

use std::{
    net::SocketAddr,
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{anyhow, ensure};
use clap::Args;
use futures_util::TryFutureExt;
use hyper::Method;
use keywell_files::tls;
use keywell_gateway::{BaseUrl, Upstream};
use keywell_registration::Token;

use crate::settings::{ADMIN_LISTEN, ListenerName, address, reachable};

#[derive(Args)]
pub struct ReadyArgs {
    /// A replica's admin listener [default: the one at --admin-listen]
    #[arg(long, value_name = "URL")]
    admin_url: Option<BaseUrl>,

    /// As for `serve`
    #[arg(long, default_value = ADMIN_LISTEN, value_name = "ADDR", value_parser = address)]
    admin_listen: SocketAddr,

    /// As for `serve`: with admin among them, --admin-listen is asked over TLS
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    tls_listeners: Vec<ListenerName>,

    /// As for `serve`: the certificate to expect at --admin-listen
    #[arg(long, value_name = "FILE")]
    tls_cert_file: Option<PathBuf>,

    /// PEM certificates to trust for that URL, instead of the system's
    #[arg(long, value_name = "FILE")]
    admin_ca_file: Option<PathBuf>,

    /// Succeed only if that URL's name has this many addresses, as a headless Service has one for
    /// each ready replica
    #[arg(long, value_name = "N", requires = "admin_url")]
    replicas: Option<usize>,

    /// Keep asking for this long
    #[arg(long, default_value = "0s", value_name = "TIME", value_parser = humantime::parse_duration)]
    wait: Duration,
}

impl ReadyArgs {
    async fn count_replicas(&self) -> anyhow::Result<()> {
        let Some((url, wanted)) = self.admin_url.as_ref().zip(self.replicas) else { return Ok(()) };
        let url: hyper::Uri = url.to_string().parse()?;
        let name = format!("{}:0", url.host().unwrap_or_default());
        let ready = tokio::net::lookup_host(name).await.map_or(0, Iterator::count);
        ensure!(
            ready >= wanted,
            "not ready: only {ready} of {wanted} replicas are listed under {url}"
        );
        Ok(())
    }
    fn admin(&self) -> anyhow::Result<Upstream> {
        let trusted = || tls::client_config(self.admin_ca_file.as_deref(), None);
        if let Some(url) = &self.admin_url {
            return Ok(Upstream::new(url.clone(), None, "--admin-url", trusted()?));
        }
        ensure!(self.admin_listen.port() != 0, "--admin-listen names no port: set --admin-url");
        let has_tls = self.tls_listeners.contains(&ListenerName::Admin);
        let scheme = if has_tls { "https" } else { "http" };
        let url = format!("{scheme}://{}", reachable(self.admin_listen)).parse::<BaseUrl>();
        let url = url.map_err(|problem| anyhow!("--admin-listen: {problem}"))?;
        let tls = match (&self.tls_cert_file, &self.admin_ca_file) {
            (Some(chain), None) if has_tls => tls::pinned_client_config(chain)?,
            _ => trusted()?,
        };
        Ok(Upstream::new(url, None, "--admin-listen or --admin-url", tls))
    }
}

pub async fn run(args: ReadyArgs) -> anyhow::Result<()> {
    let admin = args.admin()?;
    let started = Instant::now();
    while let Err(error) = args.count_replicas().and_then(|()| ask(&admin)).await {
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
