//! `keywell serve`: validate, bind, open the store, say where, serve, drain.

use std::{io::Write, sync::Arc};

use keywell_gateway::HttpHomeserver;
use keywell_grpc::GrpcSettings;
use keywell_service::KeyService;
use keywell_signing::Signing;
use keywell_store::Store;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::{
    operator,
    server::{
        admin,
        listener::{ConnectionLimits, Listener},
        readiness, request_id, rotation,
        shutdown::Shutdown,
        signing,
    },
    settings::{ServeArgs, Tokens},
};

pub async fn run(args: ServeArgs) -> anyhow::Result<()> {
    let metrics = admin::record_metrics()?;
    let (args, tls) = (Arc::new(args), watch::Sender::default());
    tls.send_replace(args.secrets.tls()?);
    let [http, grpc, admin] = Listener::bind_all(&args.listeners, &tls).await?;
    let urls = [http.url(), grpc.url(), admin.url()];
    let tokens = tokens(&args, &urls[0])?;
    let registration = tokens.registration.clone();
    let grpc_settings =
        GrpcSettings { token: tokens.grpc.clone(), max_message_bytes: args.limits.max_body_bytes };
    tokio::spawn(rotation::follow(args.clone(), tokens, tls));
    let (bridge, master_keys) = (args.upstreams.bridge()?, args.keys.master_keys()?);
    let homeserver = args.upstreams.homeserver()?.map(|upstream| {
        Arc::new(HttpHomeserver {
            upstream,
            registration: registration.clone(),
            timeout: args.limits.request_timeout,
        })
    });

    let limits = ConnectionLimits {
        max_connections: args.limits.max_connections,
        client_timeout: args.limits.client_timeout,
        idle_timeout: args.limits.idle_timeout,
    };
    // Up first and down last, so that a slow start or drain doesn't look like a hang.
    let (ready, readiness) = watch::channel(Err("starting".to_owned()));
    tokio::spawn(admin.serve(admin::router(metrics, readiness), limits, CancellationToken::new()));

    let (store, store_name) = open_store(&args, &urls[1]).await?;
    let keys =
        KeyService::start(store.clone(), registration.clone(), args.service_settings()).await?;
    let signing = match master_keys {
        Some(master_keys) => Some(Signing::start(store, registration, master_keys).await?),
        None => None,
    };
    let keys = keys.with_homeserver(homeserver.clone().map(|homeserver| homeserver as _));
    let purger = keys.clone();
    tokio::spawn(async move { purger.purge_deleted_devices().await });
    let mut shutdown = Shutdown::on_signal()?;
    let (mut grpc_routes, mut health) =
        keywell_grpc::routes(keys.clone(), &grpc_settings, shutdown.drain.clone())?;
    if let Some(signing) = &signing {
        grpc_routes = signing::add_grpc_services(grpc_routes, &mut health, signing, &grpc_settings);
    }
    let bridge = bridge
        .map(|upstream| args.relay.bridge_side(&keys, upstream, args.upstreams.upstream_timeout));
    if let Some(bridge) = &bridge {
        let (relay, drain) = (bridge.relay.clone(), shutdown.drain.clone());
        shutdown.tasks.spawn(async move { relay.run(drain).await });
    }
    let gateway = keywell_gateway::router(
        keys.clone(),
        homeserver,
        bridge,
        signing.map(signing::http_route),
        args.gateway_settings(),
    );
    for (listener, router) in [(http, gateway), (grpc, grpc_routes.prepare().into_axum_router())] {
        let router = router.layer(axum::middleware::from_fn(request_id::tag));
        shutdown.tasks.spawn(listener.serve(router, limits, shutdown.drain.clone()));
    }
    health.set_serving(true).await;
    ready.send_replace(Ok(())).ok();
    shutdown.tasks.spawn(readiness::watch_store(
        keys.clone(),
        ready,
        health,
        shutdown.unready.clone(),
    ));
    announce(&args, &store_name, &urls);
    shutdown.wait(&keys, args.listeners.drain_delay, args.listeners.drain_timeout).await;
    Ok(())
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

async fn open_store(args: &ServeArgs, grpc_url: &str) -> anyhow::Result<(Arc<dyn Store>, String)> {
    let (store, name) = args.store.open().await?;
    if !store.is_shared()
        && let Err(error) =
            std::fs::write(args.store.data_dir.join(operator::ADDRESS_FILE), grpc_url)
    {
        tracing::warn!(%error, "operator commands will need --grpc-url");
    }
    Ok((store, name))
}

fn announce(args: &ServeArgs, store_name: &str, [http, grpc, admin]: &[String; 3]) {
    tracing::info!(http, grpc, admin, store = store_name, "serving");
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
