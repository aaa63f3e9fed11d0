//! `keywell rebind`.

use clap::Args;
use keywell_keys::guards::binding::BINDING;
use keywell_registration::{Registration, Token};

use crate::settings::{RegistrationArgs, StoreArgs, open_keyspace, refuse_beside_replicas};

#[derive(Args)]
pub struct RebindArgs {
    #[command(flatten)]
    registration: RegistrationArgs,
    #[command(flatten)]
    store: StoreArgs,
}

pub async fn run(RebindArgs { registration, store }: RebindArgs) -> anyhow::Result<()> {
    let registration = registration.load(&store.data_dir)?;
    store.check_is_stopped()?;
    if let Some(config) = store.scylla.config()? {
        refuse_beside_replicas(&open_keyspace(&config, store.sharded_settings()).await?).await?;
    }
    let (opened, name) = store.open().await?;
    let id = registration.id.as_deref().filter(|_| !is_generated(&registration));
    let before =
        BINDING.update(&*opened, |bound| std::mem::replace(bound, id.map(String::from))).await?;
    opened.close().await;
    let describe = |id: Option<&str>| id.map_or("no registration".into(), |id| format!("{id:?}"));
    println!(
        "Gave {name} to {}; it belonged to {}. Its keys and waiting transactions stay.",
        describe(id),
        describe(before.as_deref())
    );
    Ok(())
}

/// Whether a first run made it, wherever the file is now.
pub fn is_generated(registration: &Registration) -> bool {
    let is_random = |token: &Token| {
        let bearer = token.expose_as_bearer();
        let token = bearer.rsplit(' ').next().unwrap_or_default();
        token.len() == 48 && token.bytes().all(|byte| byte.is_ascii_alphanumeric())
    };
    registration.id.as_deref() == Some("keywell")
        && is_random(&registration.hs_token)
        && registration.sender.starts_with("@_bridge_bot:")
}
