//! Whether other domains own the keys that claim to be theirs.

use std::collections::BTreeSet;

use keywell_domain::Rejection;
use keywell_grpc::device_error;
use keywell_keys::Result;
use keywell_proto::v1;
use keywell_store::Register;

use super::{
    Revision,
    class::Class,
    entry::{self, Said},
    id::{KeyUser, is_domain},
    own::OwnKey,
};
use crate::{MAX_BATCH, Signing, for_each, malformed, shelf::account_register};

/// What an entry did to a key's stored class.
pub struct Classed {
    before: Class,
    pub now: Class,
    pub problem: String,
}

impl Classed {
    fn into_result(self, revision: Revision) -> v1::Classification {
        v1::Classification {
            key_class: self.now.code(revision),
            previous_class: self.before.code(revision),
            account_name: if let Class::Verified(name) = self.now { name } else { String::new() },
            problem: self.problem,
            error: None,
        }
    }
}

impl OwnKey {
    fn into_class(self) -> Class {
        match self {
            Self::Held { name, .. } => Class::Verified(name),
            Self::Erased { .. } => Class::Erased,
        }
    }
}

fn register_of(user: &KeyUser) -> Register<Class> {
    account_register(format_args!("remote/{user}"))
}

impl Signing {
    pub(super) async fn class_of(&self, user: &KeyUser) -> Result<Class> {
        match self.own_key(user).await? {
            Some(own) => Ok(own.into_class()),
            None => self.shelf.read(&register_of(user)).await,
        }
    }

    /// Notes the name too, in case that is missing: clients put back only what they are shown.
    pub(super) async fn class_to_show(&self, user: &KeyUser) -> Result<Class> {
        if let Some(own) = self.own_key(user).await? {
            return Ok(own.into_class());
        }
        let class = self.shelf.read(&register_of(user)).await?;
        self.note_name(user, &class).await.map(|()| class)
    }

    pub(super) async fn classify(
        &self,
        request: v1::ClassifyAccountKeysRequest,
    ) -> Result<v1::ClassifyAccountKeysResponse> {
        let v1::ClassifyAccountKeysRequest { domain, keys, answer_json } = request;
        let (call, revision) = (self.admit(keys.len())?, self.revision);
        if !is_domain(&domain) {
            return Err(Rejection::InvalidId("`domain` is not a server name".into()).into());
        }
        let parse = move |(answer, asked): (String, Vec<_>)| {
            entry::wanted_entries(&answer, &asked, revision)
        };
        let entries = call.compute(vec![(answer_json, keys.clone())], parse).await?.swap_remove(0);
        if entries.is_none() && keys.is_empty() && revision != Revision::Original {
            return Err(malformed(
                "The answer to the poll is not JSON with an `account_keys` object",
            ));
        }
        let (entries, asked) = (entries.unwrap_or_default(), BTreeSet::from_iter(&keys));
        let unasked = Vec::from_iter(entries.keys().filter(|key| !asked.contains(key)).cloned());
        if unasked.len() > MAX_BATCH {
            let problem =
                format!("An answer may have {MAX_BATCH} erasures: poll with a lower limit");
            return Err(crate::too_large(problem));
        }
        let of_domain = domain.clone();
        let read = move |key: String| {
            let invalid = || Rejection::InvalidId("That is not an account key".into());
            let user = KeyUser::new(&key, &of_domain).ok_or_else(invalid)?;
            let said = entry::read(&user, entries.get(&key).map(String::as_str), revision);
            Ok((user, said))
        };
        let mut said: Vec<Result<_>> = call.compute([keys.clone(), unasked].concat(), read).await?;
        let erasures = self.store_erasures(said.split_off(keys.len())).await?;
        let has_failed = said.iter().flatten().any(|(_, said)| said.class == Class::Unknown);
        let mut results = for_each(said, |said| async move { self.store_class(said?).await }).await;
        let classed = keys.into_iter().zip(&mut results);
        let classed = classed.filter_map(|(key, result)| Some((key, result.as_mut().ok()?)));
        self.plan_retries(&domain, classed.collect(), has_failed).await?;
        let failed =
            |error| v1::Classification { error: Some(device_error(&error)), ..Default::default() };
        let results =
            results.into_iter().map(|it| it.map_or_else(failed, |it| it.into_result(revision)));
        Ok(v1::ClassifyAccountKeysResponse { results: results.collect(), erasures })
    }

    /// One that is not proven says nothing of a key that nobody asked for, so it isn't stored.
    async fn store_erasures(&self, said: Vec<Result<(KeyUser, Said)>>) -> Result<Vec<v1::Erasure>> {
        let store = |(user, said): (KeyUser, Said)| async move {
            let erasure = v1::Erasure { key: user.key.clone(), problem: said.problem };
            if said.class == Class::Erased {
                self.class_as_erased(user).await?;
            }
            Ok(erasure)
        };
        for_each(said.into_iter().flatten().collect(), store).await.into_iter().collect()
    }

    async fn store_class(&self, (user, said): (KeyUser, Said)) -> Result<Classed> {
        let register = register_of(&user);
        if said.class == Class::Erased {
            // First, since afterwards nothing would lead a retry to the name.
            self.forget_name(&user, &self.shelf.read(&register).await?).await?;
        }
        let mut before = None;
        let learn = |class: &mut Class| {
            before.get_or_insert(class.clone());
            if said.class.stage() > class.stage() {
                *class = said.class.clone();
            }
            Ok(class.clone())
        };
        let now = self.shelf.update(&register, learn).await?;
        let before = before.unwrap_or_default();
        match now {
            Class::Erased => self.forget_name(&user, &before).await?,
            _ => self.note_name(&user, &now).await?,
        }
        let problem = match &now {
            _ if !said.problem.is_empty() || now == said.class => said.problem,
            Class::Erased => "Its entry contradicts its erasure, which is final".into(),
            _ => "Its entry contradicts its verified name. Only an erasure under --account-key-revision 2026-01 changes that".into(),
        };
        Ok(Classed { before, now, problem })
    }

    pub(super) async fn class_as_erased(&self, user: KeyUser) -> Result<()> {
        let said = Said { class: Class::Erased, problem: String::new() };
        self.store_class((user, said)).await.map(drop)
    }
}
