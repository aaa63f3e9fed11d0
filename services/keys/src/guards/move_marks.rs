//! What a move to a cluster notes in both stores.
//!
//! The restore epoch is what keeps replicas out, since every release checks it. These say why.

use keywell_store::{Name, Register, Registers};
use serde::{Deserialize, Serialize};

use crate::Result;

pub const DEPARTURE: Register<Option<Departure>> =
    Register::new(Name::Stays("move/to")).or_afresh();
pub const ARRIVAL: Register<Option<Arrival>> = Register::new(Name::Stays("move/from"));

/// In the embedded store. It binds that store only once it is retired.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Departure {
    /// Random. Names can't tell one keyspace from another: a cluster has many addresses.
    pub id: u64,
    /// The keyspace, for people.
    pub target: String,
    /// The one that it had before it was retired.
    pub restore_epoch: u64,
}

/// In the keyspace. It stays after the move, so that a repeat is recognised.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Arrival {
    /// That of its [`Departure`].
    pub id: u64,
    /// The embedded store, for people.
    pub source: String,
    pub stage: Stage,
    /// Copied so far, without the markers of deleted ones.
    pub devices: u64,
    pub one_time_keys: u64,
    /// Those whose keys were left behind.
    pub damaged: u64,
}

/// What a move does next.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    Retire,
    Devices { from: Vec<u8> },
    Registers { from: Vec<u8> },
    Open,
}

pub(super) async fn why_retired(store: &dyn Registers) -> Result<String> {
    Ok(match DEPARTURE.get(store).await? {
        Some(Departure { target, .. }) => format!(
            "This store was retired, and its data moved to {target}: set --scylla-nodes and \
             --scylla-keyspace to that. If the move was cut short, repeat `keywell migrate \
             --from-data-dir` first"
        ),
        None => "This keyspace was retired after a restore: set --scylla-keyspace and \
                 --restore-epoch to those of the restored one"
            .into(),
    })
}

pub(super) async fn why_closed(store: &dyn Registers) -> Result<String> {
    let source = ARRIVAL.get(store).await?.map_or("an embedded store".into(), |it| it.source);
    Ok(format!(
        "A move from {source} into this keyspace has not finished: wait for it, or repeat \
         `keywell migrate --from-data-dir` if it was cut short"
    ))
}
