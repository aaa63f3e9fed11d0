//! How an operator's command reaches the keys: always over the gRPC API, so that each command
//! exists once, whether a replica serves it or this process does.

use std::{path::PathBuf, sync::Arc};

use anyhow::{Context, anyhow, ensure};
use clap::Args;
use futures_util::future::OptionFuture;
use hyper::{
    Request, Response, Uri,
    header::{AUTHORIZATION, HeaderValue},
};
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use keywell_delivery::{Eraser, RelayControl};
use keywell_domain::Limits;
use keywell_files::tls;
use keywell_gateway::HttpHomeserver;
use keywell_grpc::Access;
use keywell_keys::{KeyService, Settings, guards::epoch::stored_epoch};
use keywell_proto::v1::{
    account_key_service_client::AccountKeyServiceClient, admin_service_client::AdminServiceClient,
    key_service_client::KeyServiceClient,
};
use keywell_registration::{Registration, Token};
use keywell_signing::{Revision, Signing, StoredAccountKeys};
use keywell_store::embedded::EmbeddedStore;
use tokio_util::sync::CancellationToken;
use tonic::{Status, body::Body};
use tower::{BoxError, Service, ServiceExt, util::BoxCloneService};

use crate::{
    report::Output,
    server::local,
    settings::{
        GrpcTokenArgs, HomeserverArgs, RegistrationArgs, ServeArgs, StoreArgs, read_master_keys,
    },
};

pub type Transport = BoxCloneService<Request<Body>, Response<Body>, Status>;
pub type Admin = AdminServiceClient<Transport>;

/// For a command that asks, and prints the answer.
#[derive(Args)]
pub struct ReportArgs {
    #[command(flatten)]
    pub output: Output,
    #[command(flatten)]
    pub operator: OperatorArgs,
}

#[derive(Args)]
pub struct OperatorArgs {
    /// Ask this replica, instead of opening the store
    #[arg(long, value_name = "URL")]
    grpc_url: Option<Uri>,
    /// PEM certificates to trust for that URL, instead of the system's
    #[arg(long, value_name = "FILE")]
    grpc_ca_file: Option<PathBuf>,

    /// A PEM certificate to present there
    #[arg(long, value_name = "FILE", requires = "grpc_key_file")]
    grpc_cert_file: Option<PathBuf>,

    /// That certificate's private key
    #[arg(long, value_name = "FILE")]
    grpc_key_file: Option<PathBuf>,
    #[command(flatten)]
    token: GrpcTokenArgs,
    #[command(flatten)]
    store: StoreArgs,
    #[command(flatten)]
    registration: RegistrationArgs,
}

/// What a replica has, for a command that needs it when it opens the store itself.
#[derive(Args)]
pub struct ReachArgs {
    #[command(flatten)]
    homeserver: HomeserverArgs,

    /// The master key of the store's account keys, if it has any
    #[arg(long, value_name = "FILE", help_heading = "Keys")]
    master_key_file: Option<PathBuf>,
}

#[derive(Clone)]
pub struct Operator {
    transport: Transport,
    origin: Uri,
    /// If this process has opened the store itself.
    own: Option<KeyService>,
}

impl Operator {
    pub fn is_replica(&self) -> bool {
        self.own.is_none()
    }

    /// Whether this process has opened a store that no other can have open.
    pub fn is_alone(&self) -> bool {
        self.own.as_ref().is_some_and(KeyService::can_purge_files)
    }

    /// A replica does that in the background. A later call goes on where this one stops.
    pub async fn count_own_store(&self) -> anyhow::Result<()> {
        let Some(keys) = &self.own else { return Ok(()) };
        Ok(keys.inventory().count_for(std::time::Duration::from_secs(5)).await?)
    }

    pub fn account_keys(&self) -> AccountKeyServiceClient<Transport> {
        AccountKeyServiceClient::with_origin(self.transport.clone(), self.origin.clone())
    }

    pub fn keys(&self) -> KeyServiceClient<Transport> {
        KeyServiceClient::with_origin(self.transport.clone(), self.origin.clone())
    }

    pub fn admin(&self) -> Admin {
        AdminServiceClient::with_origin(self.transport.clone(), self.origin.clone())
            .max_decoding_message_size(usize::MAX)
    }
}

impl OperatorArgs {
    pub fn of(serve: &ServeArgs) -> Self {
        Self {
            grpc_url: None,
            grpc_ca_file: None,
            grpc_cert_file: None,
            grpc_key_file: None,
            token: serve.listeners.grpc_token.clone(),
            store: serve.store.clone(),
            registration: serve.registration.clone(),
        }
    }

    pub async fn admin(&self) -> anyhow::Result<Admin> {
        Ok(self.connect().await?.admin())
    }

    pub async fn connect(&self) -> anyhow::Result<Operator> {
        self.connect_with(None).await
    }

    pub async fn connect_with(&self, reach: Option<&ReachArgs>) -> anyhow::Result<Operator> {
        if let Some(url) = &self.grpc_url {
            return self.through_replica(url.clone(), None);
        }
        if self.store.scylla.config()?.is_none() {
            let folder = self.store.embedded_folder();
            ensure!(
                folder.exists(),
                "{} has no store: set --data-dir, --scylla-nodes or --grpc-url",
                self.store.data_dir.display()
            );
            if EmbeddedStore::is_open_elsewhere(&folder) {
                let (url, token) = local::find(&self.store.data_dir)?;
                return self.through_replica(url, token);
            }
        }
        self.in_process(reach).await
    }

    fn through_replica(&self, url: Uri, local_token: Option<Token>) -> anyhow::Result<Operator> {
        ensure!(url.scheme().is_some(), "--grpc-url must start with http:// or https://");
        let registered = || self.registration.load(&self.store.data_dir);
        let token = match local_token.or(self.token.explicit()?) {
            Some(token) => token,
            None => registered().context("set --grpc-token or --registration")?.as_token,
        };
        let identity = self.grpc_cert_file.as_deref().zip(self.grpc_key_file.as_deref());
        let tls = tls::client_config(self.grpc_ca_file.as_deref(), identity)?;
        let connector = hyper_rustls::HttpsConnectorBuilder::new()
            .with_tls_config(tls)
            .https_or_http()
            .enable_http2();
        let client =
            Client::builder(TokioExecutor::new()).http2_only(true).build(connector.build());
        operator(client.map_response(|response| response.map(Body::new)), url, &token)
    }

    async fn in_process(&self, reach: Option<&ReachArgs>) -> anyhow::Result<Operator> {
        let upstream = reach.map(|it| it.homeserver.connect()).transpose()?.flatten();
        let master_keys =
            reach.and_then(|it| it.master_key_file.as_deref()).map(read_master_keys).transpose()?;
        let registration = Arc::new(match upstream.is_some() || master_keys.is_some() {
            true => self.registration.load(&self.store.data_dir).context("set --registration")?,
            false => Registration::of_nobody(),
        });
        let (store, _) = self.store.open().await?;
        let restore_epoch = stored_epoch(&*store).await?;
        // The replicas' cap is unknown here, and a lower one would make a device forget spent keys.
        let limits = Limits { keys_per_device: Limits::MOST_KEYS_PER_DEVICE, ..Limits::DEFAULT };
        let settings = Settings { restore_epoch, limits, ..Settings::DEFAULT };
        let timeout = settings.request_timeout;
        let homeserver = upstream.map(|upstream| HttpHomeserver {
            upstream,
            registration: registration.clone(),
            timeout,
        });
        let keys = KeyService::start(store.clone(), registration.clone(), settings).await?;
        let keys = keys.with_homeserver(homeserver.map(|it| Arc::new(it) as _));
        let start = |keys| Signing::start(store.clone(), registration, keys, Revision::Original);
        let signing = OptionFuture::from(master_keys.map(start)).await.transpose()?;
        let relay = RelayControl::new(store.clone(), keys.clone());
        relay.upgrade_if_idle().await?;
        let eraser = Eraser { relay, account_keys: Arc::new(StoredAccountKeys { store, signing }) };
        let (_, readiness) = tokio::sync::watch::channel(Ok(()));
        let (routes, _) = keywell_grpc::routes(
            keys.clone(),
            eraser,
            readiness,
            usize::MAX,
            CancellationToken::new(),
        );
        // Through the guard, which logs what is destroyed or exported.
        let token = Token::random();
        let routes = Access::of_operator(token.clone()).guard(routes.into_axum_router());
        let routes =
            ServiceExt::<Request<Body>>::map_response(routes, |response| response.map(Body::new));
        let operator = operator(routes, Uri::from_static("http://in-process"), &token)?;
        Ok(Operator { own: Some(keys), ..operator })
    }
}

fn operator<S>(service: S, origin: Uri, token: &Token) -> anyhow::Result<Operator>
where
    S: Service<Request<Body>, Response = Response<Body>, Error: Into<BoxError>, Future: Send>
        + Clone
        + Send
        + 'static,
{
    let authorization = HeaderValue::try_from(token.expose_as_bearer())?;
    let url = origin.clone();
    let transport = service
        .map_request(move |mut request: Request<Body>| {
            request.headers_mut().insert(AUTHORIZATION, authorization.clone());
            request
        })
        .map_err(move |error| {
            Status::unavailable(format!(
                "can't reach keywell at {url} (check http or https, and any certificates): {:#}",
                anyhow::Error::from_boxed(error.into())
            ))
        });
    Ok(Operator { transport: BoxCloneService::new(transport), origin, own: None })
}

/// A call's answer, or its failure as [`plainly`] words it.
pub trait Answered<T> {
    fn answer(self) -> anyhow::Result<T>;
}

impl<T> Answered<T> for Result<tonic::Response<T>, Status> {
    fn answer(self) -> anyhow::Result<T> {
        self.map(tonic::Response::into_inner).map_err(plainly)
    }
}

/// A failed call, as a line for people.
pub fn plainly(status: Status) -> anyhow::Error {
    anyhow!("{}", status.message())
}
