//! A store serves one registration. With two, each bridge would get the other's messages.

use keywell_store::Store;

use crate::{Error, KeyService, Result, Stored, stored_epoch};

const REGISTER: &str = "registration-id";

type Binding = Stored<Option<String>>;

/// Fails if the store belongs to another registration than `id`. If it belongs to none, it is
/// given to this one, unless that is only on trial.
pub async fn check_binding(store: &dyn Store, id: Option<&str>, is_on_trial: bool) -> Result<()> {
    loop {
        let mut binding = Binding::read_or_reset(store, REGISTER).await?;
        match (&binding.value, id) {
            (Some(bound), _) if Some(&**bound) == id => return Ok(()),
            (Some(bound), _) => {
                let own = id.map_or("has no id".into(), |id| format!("has the id {id:?}"));
                return Err(Error::Ended(format!(
                    "the store belongs to the registration with the id {bound:?}, and this one \
                     {own}. Check --registration, or give each bridge its own --data-dir or \
                     --scylla-keyspace. If it is the same bridge under a new id, run \
                     `keywell rebind` with these settings"
                )));
            }
            (None, Some(id)) if !is_on_trial => binding.value = Some(id.into()),
            (None, _) => return Ok(()),
        }
        binding.write(store).await?;
    }
}

impl KeyService {
    /// The `id` of the registration that the store belongs to, and its restore epoch.
    pub async fn binding_and_epoch(&self) -> Result<(Option<String>, u64)> {
        binding_and_epoch(&*self.executor.store).await
    }

    /// The logs and the replicas of a store that has them.
    pub async fn describe_logs(&self) -> Result<Option<keywell_store::LogsReport>> {
        Ok(self.executor.store.describe_logs().await?)
    }
}

/// As [`KeyService::binding_and_epoch`], for a store that is not started.
pub async fn binding_and_epoch(store: &dyn Store) -> Result<(Option<String>, u64)> {
    Ok((bound_registration(store).await?, stored_epoch(store).await?))
}

/// The `id` of the registration that the store belongs to.
pub async fn bound_registration(store: &dyn Store) -> Result<Option<String>> {
    Ok(Binding::read_or_reset(store, REGISTER).await?.value)
}

/// Gives the store to the registration `id`, or to none, and returns whose it was.
pub async fn rebind(store: &dyn Store, id: Option<&str>) -> Result<Option<String>> {
    loop {
        let mut binding = Binding::read_or_reset(store, REGISTER).await?;
        let before = std::mem::replace(&mut binding.value, id.map(String::from));
        if before == binding.value || binding.write(store).await? {
            return Ok(before);
        }
    }
}
