//! `keywell serve`: validate, bind, open the store, say where, serve, drain.

use std::{io::Write, sync::Arc, time::Duration};

use anyhow::Context;
use axum::Router;
use futures_util::future::OptionFuture;
use keywell_delivery::{Eraser, RelayControl};
use keywell_gateway::{BridgeSide, HttpHomeserver, Upstream};
use keywell_grpc::{Access, Health, Readiness};
use keywell_keys::{
    KeyService,
    guards::binding,
    guards::copies::{check_copy, settle},
};
use keywell_registration::{Registration, Token};
use keywell_signing::{Signing, StoredAccountKeys};
use keywell_store::Store;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::rebind::is_generated;
use crate::{
    restored_folder,
    server::{
        admin,
        listener::{ConnectionLimits, Listener},
        local, peers, readiness, request_id, rotation,
        shutdown::Shutdown,
        signing,
        status::Status,
        whitelist::{self, Whitelist},
    },
    settings::{LogFormat, ServeArgs, Tokens},
};

/// A longer conversion of the queues goes on beside the claims.
const UPGRADE_BEFORE_SERVING: Duration = Duration::from_secs(3);

pub async fn run(
    args: ServeArgs,
    log_format: LogFormat,
    signalled: CancellationToken,
) -> anyhow::Result<()> {
    let metrics = admin::record_metrics()?;
    let (args, tls) = (Arc::new(args), watch::Sender::default());
    tls.send_replace(args.secrets.tls()?);
    let [http, grpc, admin] = Listener::bind_all(&args.listeners, &tls).await?;
    let urls = [http.url(), grpc.url(), admin.url()];
    let tokens = tokens(&args, &urls[0])?;
    let (registration, access) = (tokens.registration.clone(), tokens.grpc.clone());
    tokio::spawn(rotation::follow(args.clone(), tokens, tls));
    let (bridge, master_keys) = (args.relay.bridge(&args.upstreams)?, args.keys.master_keys()?);
    let homeserver = args.homeserver(&registration)?;
    // Up first and down last, so that a slow start or drain doesn't look like a hang.
    let ((ready, readiness), status) =
        (watch::channel(Err("starting".into())), Arc::<Status>::default());
    let admin_routes = admin::router(metrics, readiness.clone()).merge(status.router());
    tokio::spawn(admin.serve(admin_routes, limits(&args), Default::default()));

    let lock = args.store.scylla.config()?.is_none().then(|| args.store.lock()).transpose()?;
    let (store, store_name) = peers::open_store(&args).await?;
    let keys = start_keys(&args, &store, &registration, homeserver.clone())
        .await
        .with_context(|| format!("can't serve from {store_name}"))?;
    let whitelist = Whitelist::new(&registration, &args.listeners);
    let start =
        |keys| Signing::start(store.clone(), registration, keys, args.keys.account_key_revision);
    let signing = OptionFuture::from(master_keys.map(start)).await.transpose()?;

    let bridge = bridge_side(&args, &store, &keys, bridge).await?;
    let settings = args.gateway_settings();
    let eraser = eraser(store, &keys, bridge.as_ref(), signing.clone());
    let mut running = Running {
        buffers: settings.buffers.clone(),

        eraser: eraser.clone(),
        args: &args,
        keys: keys.clone(),
        signing: signing.clone(),
        whitelist,
        readiness,
        shutdown: Shutdown::on(&signalled),
    };
    running.start_background(&status).await;
    let health = running.serve_grpc(grpc, access)?;
    if lock.is_some() {
        running.admit_local_commands(&urls[1]).await?;
    }
    if let Some(bridge) = &bridge {
        running.deliver(bridge).await;
    }
    let extension = signing.map(signing::http_route);
    let pings = bridge
        .as_ref()
        .zip(homeserver.clone())
        .map(|(bridge, homeserver)| bridge.pings.clone().send_through(homeserver));

    let routes =
        keywell_gateway::router(keys.clone(), eraser, homeserver, bridge, extension, settings);
    let max_age = args.listeners.http_max_connection_age;
    running.serve(http, routes, ConnectionLimits { max_age, ..limits(&args) });

    let mut shutdown = running.shutdown;
    readiness::set(&ready, &health, Ok(())).await;
    shutdown.tasks.spawn(readiness::watch_store(
        keys.clone(),
        ready,
        health,
        shutdown.unready.clone(),
    ));
    tokio::spawn(shutdown.unready.clone().run_until_cancelled_owned(OptionFuture::from(pings)));
    announce(&args, log_format, &store_name, &urls);
    shutdown.wait(&keys, &running.eraser.relay, &args.listeners).await;
    keys.check_epoch().with_context(|| format!("can't serve from {store_name} any more"))
}

fn eraser(
    store: Arc<dyn Store>,
    keys: &KeyService,
    bridge: Option<&BridgeSide>,
    signing: Option<Signing>,
) -> Eraser {
    let relay = bridge
        .map_or_else(|| RelayControl::new(store.clone(), keys.clone()), |it| it.relay.control());
    Eraser { relay, account_keys: Arc::new(StoredAccountKeys { store, signing }) }
}

async fn bridge_side(
    args: &ServeArgs,
    store: &Arc<dyn Store>,
    keys: &KeyService,
    bridge: Option<Upstream>,
) -> anyhow::Result<Option<BridgeSide>> {
    let Some(upstream) = bridge else { return Ok(None) };
    let is_embedded = args.store.scylla.config()?.is_none();
    let space = if is_embedded { store.report().await?.space } else { None };
    Ok(Some(args.relay.bridge_side(
        (store.clone(), space),
        keys,
        upstream,
        args.upstreams.upstream_timeout,
    )))
}

async fn start_keys(
    args: &ServeArgs,
    store: &Arc<dyn Store>,
    registration: &Arc<Registration>,
    homeserver: Option<Arc<HttpHomeserver>>,
) -> anyhow::Result<KeyService> {
    let is_embedded = args.store.scylla.config()?.is_none();
    let (mut settings, data_dir) = (args.service_settings(), &args.store.data_dir);
    if is_embedded {
        settings.restore_epoch = restored_folder::epoch(data_dir, settings.restore_epoch);
    }
    let epoch = settings.restore_epoch;
    let is_restored = check_copy(&**store, epoch).await?;
    // Before any other write, so that another bridge's settings change nothing here.
    binding::check(&**store, registration.id.as_deref(), is_generated(registration)).await?;
    if is_restored {
        settle(&**store, epoch).await?;
    }
    let keys = KeyService::start(store.clone(), registration.clone(), settings).await?;
    let keys = keys.with_homeserver(homeserver.map(|homeserver| homeserver as _));
    let is_witnessed = keys.homeserver_sync().consult_witness().await?;
    if is_embedded {
        restored_folder::take_over(data_dir, epoch)?;
    }
    tokio::spawn(keys.homeserver_sync().clone().run(is_witnessed));
    Ok(keys)
}

/// What each listener is started with.
struct Running<'a> {
    args: &'a ServeArgs,
    keys: KeyService,
    eraser: Eraser,
    buffers: keywell_transport::Budget,
    signing: Option<Signing>,
    whitelist: Whitelist,
    readiness: watch::Receiver<Readiness>,
    shutdown: Shutdown,
}

impl Running<'_> {
    async fn start_background(&self, status: &Status) {
        let upgrade = tokio::spawn(self.eraser.relay.upgrade());
        tokio::time::timeout(UPGRADE_BEFORE_SERVING, upgrade).await.ok();
        status.start(self.keys.clone(), self.eraser.relay.clone(), self.readiness.clone());
        let (keys, delay) = (self.keys.clone(), self.args.keys.purge_erased_after);
        tokio::spawn(self.shutdown.drain.clone().run_until_cancelled_owned(async move {
            let (inventory, activity) = (keys.inventory(), keys.activity());
            tokio::join!(
                inventory.keep_count(),
                activity.answer_questions(),
                keys.follow_up_erasures(delay)
            )
        }));
    }

    async fn deliver(&mut self, bridge: &BridgeSide) {
        bridge.relay.take_back_messages().await;
        let (relay, drain) = (bridge.relay.clone(), self.shutdown.drain.clone());
        self.shutdown.tasks.spawn(async move {
            let prompts = drain.run_until_cancelled(relay.prompt_keyless_devices());
            tokio::join!(relay.run(drain.clone()), prompts);
        });
    }

    fn serve(&mut self, listener: Listener, router: Router, limits: ConnectionLimits) {
        let router = match self.whitelist.registration.has_ip_ranges() {
            true => router.layer(axum::middleware::from_fn_with_state(
                self.whitelist.clone(),
                whitelist::check,
            )),
            false => router,
        };
        let router = router.layer(axum::middleware::from_fn(request_id::tag));
        let ending = [self.shutdown.unready.clone(), self.shutdown.drain.clone()];
        self.shutdown.tasks.spawn(listener.serve(router, limits, ending));
    }

    fn serve_grpc(&mut self, listener: Listener, access: Access) -> anyhow::Result<Health> {
        let max_bytes = self.args.limits.max_body_bytes;
        let (routes, mut health) = keywell_grpc::routes(
            self.keys.clone(),
            self.eraser.clone(),
            self.readiness.clone(),
            max_bytes,
            self.shutdown.drain.clone(),
        );
        let routes = match &self.signing {
            Some(signing) => signing::add_grpc_services(routes, &mut health, signing, max_bytes),
            None => signing::refuse_grpc_services(routes),
        };
        let routes = keywell_grpc::add_reflection(routes, &health)?;
        let limits = ConnectionLimits {
            max_age: self.args.listeners.grpc_max_connection_age,
            ..limits(self.args)
        };
        let buffers = self.buffers.clone();
        let router = keywell_grpc::metered(routes, max_bytes, buffers, limits.client_timeout);
        self.serve(listener, access.guard(router), limits);
        Ok(health)
    }

    /// Under TLS or a whitelist they get a listener of their own: neither need name this machine.
    async fn admit_local_commands(&mut self, grpc_url: &str) -> anyhow::Result<()> {
        let data_dir = &self.args.store.data_dir;
        if grpc_url.starts_with("http://") && !self.whitelist.registration.has_ip_ranges() {
            local::publish(data_dir, grpc_url, None);
            return Ok(());
        }
        let (listener, token) = (Listener::on_loopback().await?, Token::random());
        local::publish(data_dir, &listener.url(), Some(&token));
        self.serve_grpc(listener, Access::of_operator(token)).map(drop)
    }
}

fn limits(ServeArgs { limits, .. }: &ServeArgs) -> ConnectionLimits {
    ConnectionLimits {
        max_connections: limits.max_connections,
        client_timeout: limits.client_timeout,
        idle_timeout: limits.idle_timeout,
        max_age: None,
    }
}

fn tokens(args: &ServeArgs, url: &str) -> anyhow::Result<Tokens> {
    args.registration.generate_if_missing(&args.store.data_dir, url)?;
    let tokens = args.tokens()?;
    if !tokens.registration.mentions_server_name() {
        let path = args.registration.path(&args.store.data_dir);
        tracing::warn!(registration = %path.display(), "no user namespace names --server-name");
    }
    Ok(tokens)
}

fn announce(
    args: &ServeArgs,
    log_format: LogFormat,
    store_name: &str,
    [http, grpc, admin]: &[String; 3],
) {
    let cache_bytes = args.store.cache_bytes();
    tracing::info!(http, grpc, admin, store = store_name, cache_bytes, "serving");
    // Whatever collects such a log takes standard output too.
    if matches!(log_format, LogFormat::Json) {
        return;
    }
    let version = env!("CARGO_PKG_VERSION");
    let mut text = format!(
        "keywell {version} is serving from {store_name}\n  HTTP   {http}\n  gRPC   {grpc}\n  admin  {admin}\n"
    );
    if args.registration.registration.is_none() {
        // The command reads the token from the file, so that it stays out of captured output.
        let path = args.registration.path(&args.store.data_dir);
        let path = path.display().to_string().replace('\'', r"'\''");
        let server = &args.registration.server_name;
        text += &format!(
            "\nTry an upload:\n  curl -g '{http}/_matrix/client/v3/keys/upload?user_id=@_bridge_alice:{server}&device_id=PHONE' \
             -H \"Authorization: Bearer $(sed -n 's/^as_token: //p' '{path}')\" \
             -d '{{\"one_time_keys\": {{\"curve25519:AAAAAQ\": \"a public key\"}}}}'\n"
        );
    }
    // A closed pipe is no reason to stop serving.
    std::io::stdout().write_all(text.as_bytes()).ok();
}
