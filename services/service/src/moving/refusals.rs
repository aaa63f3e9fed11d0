//! What rules a move out. Nothing here writes to either store.

use std::sync::Arc;

use keywell_store::{LostRegisters, Position, Store};

use super::{Move, MoveError, MoveState, Result};
use crate::{
    Error,
    keys::{binding::bound_registration, epoch},
    messages::has_had_messages,
    relay::moved,
    shared::{
        MOVING, RETIRED,
        move_marks::{Arrival, Departure, Stage},
        registers::each_name,
    },
};

const SIGNING_KEYS: [&str; 2] = ["account-keys/", "send-keys/"];

impl Move<'_> {
    /// Fails unless the two stores may belong to one move. `target` is `None` if it has no schema.
    pub async fn check(source: &dyn Store, target: Option<&dyn Store>) -> Result<MoveState> {
        let departure = Departure::read(source).await?.value;
        let source_epoch = epoch::read(source).await?;
        let (arrival, target_epoch) = match target {
            Some(target) => (Arrival::read(target).await?.value, epoch::read(target).await?),
            None => (None, 0),
        };
        let is_own = |arrival: &Arrival| departure.as_ref().is_some_and(|it| it.id == arrival.id);
        if source_epoch == RETIRED {
            return match (arrival.filter(is_own), &departure) {
                (Some(_), _) if target_epoch == MOVING => Ok(MoveState::CutShort),
                (Some(arrival), _) if arrival.stage == Stage::Open => Ok(MoveState::Finished),
                (Some(_), _) => refuse("the keyspace was opened before the move had finished"),
                (None, Some(Departure { target, .. })) => refuse(format!(
                    "the store was retired for a move to {target}, and this keyspace has no record \
                     of that move. A second copy could issue its keys again"
                )),
                (None, None) => Err(Error::EpochBehind(RETIRED).into()),
            };
        }
        match arrival {
            Some(arrival) if is_own(&arrival) && arrival.stage == Stage::Retire => {}
            Some(Arrival { source, .. }) => {
                return refuse(format!(
                    "the keyspace was taken by another move, from {source}: choose a new \
                     --scylla-keyspace"
                ));
            }
            None if target_epoch > source_epoch => {
                return refuse(
                    "the keyspace is retired, or has a higher restore epoch than the store, which \
                     would void every key: choose a new --scylla-keyspace",
                );
            }
            None => {}
        }
        if let Some(target) = target {
            check_registrations(source, target).await?;
        }
        check_source(source).await.map(|()| MoveState::New)
    }

    /// Fails if the keyspace holds anything that a move would overwrite. It must be
    /// started if it `has_logs`. If it has none, the caller must look for devices.
    pub async fn check_unused(target: Arc<dyn Store>, has_logs: bool) -> Result<()> {
        let held = if has_logs && has_devices(&*target).await? {
            Some("devices")
        } else if moved::has_had_transactions(&*target).await? {
            Some("transactions")
        } else if has_had_messages(target.clone()).await? {
            Some("workers' messages")
        } else {
            has_signing_keys(&*target).await?.then_some("account keys or send keys")
        };
        if let Some(held) = held {
            return Err(MoveError::holding(held));
        }
        Ok(())
    }
}

/// Once the source is retired there is no way back, so whatever could stop a move stops it now.
async fn check_source(source: &dyn Store) -> Result<()> {
    if let Some(suspicion) = source.copy_suspicion().await? {
        return refuse(format!(
            "the store may be an old copy, since {suspicion}. If no other copy has served since it \
             was made, run `keywell confirm latest-copy` first"
        ));
    }
    if source.read_register(LostRegisters::REGISTER).await?.is_some() {
        return refuse("the store has lost registers to damage: run `keywell repair` first");
    }
    Ok(moved::check_front(source).await?)
}

impl MoveError {
    /// The keyspace has something of its own.
    pub fn holding(what: &str) -> Self {
        Self::Refused(format!(
            "the keyspace has {what} that this move didn't write: choose a new --scylla-keyspace"
        ))
    }
}

fn refuse<T>(problem: impl Into<String>) -> Result<T> {
    Err(MoveError::Refused(problem.into()))
}

async fn check_registrations(source: &dyn Store, target: &dyn Store) -> Result<()> {
    match (bound_registration(source).await?, bound_registration(target).await?) {
        (Some(own), Some(other)) if own != other => refuse(format!(
            "the keyspace belongs to the registration with the id {other:?}, and the store to \
             {own:?}: choose a new --scylla-keyspace"
        )),
        _ => Ok(()),
    }
}

async fn has_devices(store: &dyn Store) -> Result<bool> {
    let mut from = Some(Vec::new());
    while let Some(start) = from {
        let page = store.scan(&start, &Position::default(), 2).await?;
        if page.scanned > 0 {
            return Ok(true);
        }
        from = page.next;
    }
    Ok(false)
}

async fn has_signing_keys(store: &dyn Store) -> Result<bool> {
    let mut has_any = false;
    each_name(store, "", |name| has_any |= SIGNING_KEYS.iter().any(|it| name.starts_with(it)))
        .await?;
    Ok(has_any)
}
