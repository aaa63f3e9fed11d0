//! A store serves one registration. With two, each bridge would get the other's messages.

use keywell_store::{Name, Register, Registers};

use crate::{Error, Result};

/// The `id` of the registration that the store belongs to.
pub const BINDING: Register<Option<String>> =
    Register::new(Name::Moves("registration-id")).or_afresh();

/// Fails if the store belongs to another registration than `id`. If it belongs to none, it is
/// given to this one, unless that is only on trial.
pub async fn check(store: &dyn Registers, id: Option<&str>, is_on_trial: bool) -> Result<()> {
    let bind = |binding: &mut Option<String>| {
        *binding = binding.take().or(id.filter(|_| !is_on_trial).map(String::from));
        binding.clone()
    };
    let Some(bound) = BINDING.update(store, bind).await?.filter(|bound| Some(&**bound) != id)
    else {
        return Ok(());
    };
    let own = id.map_or("has no id".into(), |id| format!("has the id {id:?}"));
    Err(Error::Ended(format!(
        "the store belongs to the registration with the id {bound:?}, and this one {own}. Check \
         --registration, or give each bridge its own --data-dir or --scylla-keyspace. If it is the \
         same bridge under a new id, run `keywell rebind` with these settings"
    )))
}
