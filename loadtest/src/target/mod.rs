//! The deployment under test, and the way to it.

mod local;
mod replicas;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use futures_util::future::try_join_all;
use hyper::Uri;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use keywell_files::{text_file, tls};
use keywell_registration::Registration;
use serde::{Deserialize, Serialize};

use self::local::LocalServer;
use crate::{
    Options,
    client::{Client, GrpcClient, HttpClient, server_version},
};

pub type Connector = HttpsConnector<HttpConnector<replicas::InTurn>>;

/// Under keywell's bound on the streams of one connection.
const STREAMS_A_CONNECTION: usize = 200;

/// One of keywell's two APIs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Transport {
    /// As a homeserver and a bridge
    Http,
    /// As a bridge's worker
    Grpc,
}

pub struct Target<'a> {
    pub options: &'a Options,
    pub http_urls: Vec<Uri>,
    pub grpc_urls: Vec<Uri>,
    pub claims: Transport,
    pub uploads: Transport,
    local: Option<LocalServer>,
}

impl<'a> Target<'a> {
    /// Starts a keywell if the options name none.
    pub async fn new(options: &'a Options) -> Result<Self> {
        let (mut http_urls, mut grpc_urls) = (options.http_url.clone(), options.grpc_url.clone());
        let usual = if grpc_urls.is_empty() || !http_urls.is_empty() {
            Transport::Http
        } else {
            Transport::Grpc
        };
        let claims = options.transport.unwrap_or(usual);
        let usual = if grpc_urls.is_empty() { claims } else { Transport::Grpc };
        let uploads = options.upload_transport.unwrap_or(usual);
        let mut local = None;
        if http_urls.is_empty() && grpc_urls.is_empty() {
            let server = local.insert(LocalServer::start(options).await?);
            (http_urls, grpc_urls) = (vec![server.http.clone()], vec![server.grpc.clone()]);
        }
        let is_wanted = |transport| [claims, uploads].contains(&transport);
        ensure!(!http_urls.is_empty() || !is_wanted(Transport::Http), "HTTP needs an --http-url");
        ensure!(!grpc_urls.is_empty() || !is_wanted(Transport::Grpc), "gRPC needs a --grpc-url");
        ensure!(!grpc_urls.is_empty() || !options.clean_up, "--clean-up needs a --grpc-url");
        Ok(Self { options, http_urls, grpc_urls, claims, uploads, local })
    }

    /// `count` clients, spread over the replicas.
    pub async fn clients(&self, transport: Transport, count: u32) -> Result<Vec<Client>> {
        let count = count as usize;
        Ok(match transport {
            Transport::Http => self.http(count).await?.into_iter().map(Client::Http).collect(),
            Transport::Grpc => {
                let connections = self.grpc(count.div_ceil(STREAMS_A_CONNECTION)).await?;
                connections.into_iter().cycle().take(count).map(Client::Grpc).collect()
            }
        })
    }

    pub async fn http(&self, count: usize) -> Result<Vec<HttpClient>> {
        let (registration, connector) = (self.registration()?, self.connector(Transport::Http)?);
        let mut clients = Vec::new();
        // One at a time: a thousand at once would overflow the server's backlog.
        for url in self.http_urls.iter().cycle().take(count) {
            clients.push(HttpClient::connect(url, connector.clone(), &registration).await?);
        }
        Ok(clients)
    }

    /// `each` connections to every replica.
    pub async fn grpc(&self, each: usize) -> Result<Vec<GrpcClient>> {
        let (token, connector) = (self.grpc_token()?, self.connector(Transport::Grpc)?);
        let mut replicas = Vec::new();
        for url in &self.grpc_urls {
            // If it has no address, connecting says why.
            let addresses = replicas::addresses(url.host().unwrap_or_default()).await;
            replicas.extend(std::iter::repeat_n(url, addresses.map_or(1, |it| it.len())));
        }
        let urls = replicas.iter().cycle().take(each * replicas.len());
        try_join_all(urls.map(|url| GrpcClient::connect(url, connector.clone(), &token))).await
    }

    pub async fn first_grpc(&self) -> Result<GrpcClient> {
        let url = self.grpc_urls.first().context("there is no --grpc-url")?;
        GrpcClient::connect(url, self.connector(Transport::Grpc)?, &self.grpc_token()?).await
    }

    pub async fn version_at_admin_url(&self) -> Result<String> {
        let url = self.options.admin_url.as_ref().filter(|_| !self.is_local());
        let connector = self.connector(Transport::Http)?;
        server_version(url.context("there is no --admin-url")?, &connector).await
    }

    /// The folder to keep out of the page cache.
    pub fn store_dir(&self) -> Option<&std::path::Path> {
        let own = self.local.as_ref().filter(|_| self.options.scenario == crate::Scenario::Cold);
        self.options.store_dir.as_deref().or(own.map(|local| local.folder.path()))
    }

    pub fn is_local(&self) -> bool {
        self.local.is_some()
    }

    /// As the value of an `Authorization` header.
    fn grpc_token(&self) -> Result<String> {
        let token = match (&self.options.grpc_token, &self.options.grpc_token_file) {
            (Some(token), _) if !self.is_local() => token.clone(),
            (_, Some(path)) if !self.is_local() => text_file::read_without_comments(path)?
                .split_whitespace()
                .next()
                .unwrap_or("")
                .into(),
            _ => return Ok(self.registration()?.as_token.expose_as_bearer()),
        };
        Ok(format!("Bearer {token}"))
    }

    pub fn registration(&self) -> Result<Registration> {
        let path = self.local.as_ref().map_or(&self.options.registration, |it| &it.registration);
        let text = text_file::read(path).context("--registration")?;
        Registration::parse(&text, &self.options.server_name)
            .with_context(|| format!("the registration {} is invalid", path.display()))
    }

    fn connector(&self, transport: Transport) -> Result<Connector> {
        let Options { ca_file, cert_file, key_file, .. } = self.options;
        let identity = cert_file.as_deref().zip(key_file.as_deref());
        let tls = tls::client_config(ca_file.as_deref(), identity)?;
        let mut tcp = HttpConnector::new_with_resolver(replicas::InTurn);
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        let https = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http();
        Ok(match transport {
            Transport::Http => https.enable_http1().wrap_connector(tcp),
            Transport::Grpc => https.enable_http2().wrap_connector(tcp),
        })
    }
}
