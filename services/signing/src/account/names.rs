//! Tells an account name from a key. Some names have the form of a key, as a quarter of all
//! `signal_<UUID>` do, so those are remembered.

use keywell_keys::Result;
use keywell_registration::Ownership;
use keywell_store::Register;

use super::{class::Class, id::KeyUser, own};
use crate::{Signing, ids::domain_of, shelf::account_register};

/// It holds the keys that are verified under that name.
fn register_of(name: &KeyUser) -> Register<Vec<String>> {
    account_register(format_args!("name/{name}"))
}

fn name_register(user: &KeyUser, class: &Class) -> Option<Register<Vec<String>>> {
    let Class::Verified(name) = class else { return None };
    KeyUser::new(name, &user.domain).map(|name| register_of(&name))
}

impl Signing {
    /// Says whether this is known as a name, and is not proven to be a key.
    pub(super) async fn is_a_name(&self, user_id: &str) -> Result<bool> {
        let has_keys = async |register: Register<Vec<String>>| {
            self.shelf.read(&register).await.map(|keys| !keys.is_empty())
        };
        let is_the_bridges = domain_of(user_id) == Some(self.registration.server_name())
            && has_keys(own::register_of_user(user_id)).await?;
        let Some(user) = KeyUser::parse(user_id) else { return Ok(is_the_bridges) };
        Ok((is_the_bridges || has_keys(register_of(&user)).await?)
            && !self.is_proven(&user).await?)
    }

    /// Also true of the bridge's users who are erased, or have no key yet. Not for a
    /// ban's target: anyone can join with a key in the bridge's namespace.
    pub(super) async fn may_be_a_name(&self, user: &KeyUser) -> Result<bool> {
        let user_id = user.to_string();
        let is_reserved = user.domain == self.registration.server_name()
            && self.registration.ownership(&user_id) == Ownership::Exclusive;
        match is_reserved {
            true => Ok(!self.is_proven(user).await?),
            false => self.is_a_name(&user_id).await,
        }
    }

    async fn is_proven(&self, user: &KeyUser) -> Result<bool> {
        Ok(matches!(self.class_of(user).await?, Class::Verified(_) | Class::Erased))
    }

    /// Remembers a verified name, if it has the form of a key.
    pub(super) async fn note_name(&self, user: &KeyUser, class: &Class) -> Result<()> {
        let Some(register) = name_register(user, class) else { return Ok(()) };
        let mut is_new = false;
        let add = |keys: &mut Vec<String>| {
            if !keys.contains(&user.key) && keys.len() < own::MAX_KEYS_A_USER {
                is_new = true;
                keys.push(user.key.clone());
            }
            Ok(())
        };
        self.shelf.update(&register, add).await?;
        // An erasure may have come between.
        if is_new && self.class_of(user).await? == Class::Erased {
            self.forget_name(user, class).await?;
        }
        Ok(())
    }

    pub(super) async fn forget_name(&self, user: &KeyUser, class: &Class) -> Result<()> {
        let Some(register) = name_register(user, class) else { return Ok(()) };
        let remove =
            |keys: &mut Vec<String>| Ok(keys.extract_if(.., |key| *key == user.key).count());
        self.shelf.update(&register, remove).await.map(drop)
    }
}
