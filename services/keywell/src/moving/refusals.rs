//! What rules a move out. Nothing here writes to either store.

use anyhow::{Result, anyhow, bail};
use keywell_delivery::moved;
use keywell_keys::guards::{
    binding::BINDING,
    epoch::{self, Standing},
    move_marks::{ARRIVAL, Arrival, DEPARTURE, Departure, Stage},
};
use keywell_store::{LostRegisters, Position, Store};

use super::{Move, MoveState, registers};

impl Move<'_> {
    /// Fails unless the two stores may belong to one move. `target` is `None` if it has no schema.
    pub async fn check(source: &dyn Store, target: Option<&dyn Store>) -> Result<MoveState> {
        let departure = DEPARTURE.get(source).await?;
        let source_epoch = epoch::standing(source).await?;
        let (arrival, target_epoch) = match target {
            Some(target) => (ARRIVAL.get(target).await?, epoch::standing(target).await?),
            None => (None, Standing::default()),
        };
        let is_own = |arrival: &Arrival| departure.as_ref().is_some_and(|it| it.id == arrival.id);
        if source_epoch == Standing::Retired {
            return match (arrival.filter(is_own), &departure) {
                (Some(_), _) if target_epoch == Standing::Moving => Ok(MoveState::CutShort),
                (Some(arrival), _) if arrival.stage == Stage::Open => Ok(MoveState::Finished),
                (Some(_), _) => bail!("the keyspace was opened before the move had finished"),
                (None, Some(Departure { target, .. })) => bail!(
                    "the store was retired for a move to {target}, and this keyspace has no record \
                     of that move. A second copy could issue its keys again"
                ),
                (None, None) => bail!("the store is retired"),
            };
        }
        match arrival {
            Some(arrival) if is_own(&arrival) && arrival.stage == Stage::Retire => {}
            Some(Arrival { source, .. }) => {
                bail!(
                    "the keyspace was taken by another move, from {source}: choose a new \
                     --scylla-keyspace"
                );
            }
            None if target_epoch > source_epoch => {
                bail!(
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
    pub async fn check_unused(target: &dyn Store, has_logs: bool) -> Result<()> {
        let held = if has_logs && has_devices(target).await? {
            Some("devices")
        } else if keywell_signing::has_keys(target).await? {
            Some("account keys or send keys")
        } else {
            moved::contents(target).await?
        };
        held.map_or(Ok(()), |held| Err(holding(held)))
    }
}

/// Once the source is retired there is no way back, so whatever could stop a move stops it now.
async fn check_source(source: &dyn Store) -> Result<()> {
    if let Some(suspicion) = source.copy_suspicion().await? {
        bail!(
            "the store may be an old copy, since {suspicion}. If no other copy has served since it \
             was made, run `keywell confirm latest-copy` first"
        );
    }
    if source.read_register(LostRegisters::REGISTER).await?.is_some() {
        bail!("the store has lost registers to damage: run `keywell repair` first");
    }
    let mut unknown = None;
    source
        .each_name("", &mut |name| unknown = unknown.take().or(registers::moves(name).err()))
        .await?;
    unknown.map_or(Ok(()), Err)?;
    Ok(moved::check_front(source).await?)
}

pub fn holding(what: &str) -> anyhow::Error {
    anyhow!("the keyspace has {what} that this move didn't write: choose a new --scylla-keyspace")
}

async fn check_registrations(source: &dyn Store, target: &dyn Store) -> Result<()> {
    match (BINDING.get(source).await?, BINDING.get(target).await?) {
        (Some(own), Some(other)) if own != other => bail!(
            "the keyspace belongs to the registration with the id {other:?}, and the store to \
             {own:?}: choose a new --scylla-keyspace"
        ),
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
