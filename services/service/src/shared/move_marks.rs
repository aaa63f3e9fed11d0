//! What a move to a cluster notes in both stores.
//!
//! The restore epoch is what keeps replicas out, since every release checks it. These say why.

use keywell_store::Store;
use serde::{Deserialize, Serialize};

use super::{Error, MOVING, RETIRED, Result, Stored};

pub const DEPARTURE: &str = "move/to";
pub const ARRIVAL: &str = "move/from";

/// In the embedded store. It binds that store only once it is retired.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Departure {
    /// Random. Names can't tell one keyspace from another: a cluster has many addresses.
    pub id: u64,
    /// The keyspace, for people.
    pub target: String,
    /// What [`RETIRED`] has replaced.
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

impl Departure {
    pub async fn read(store: &dyn Store) -> Result<Stored<Option<Self>>> {
        Stored::read_or_reset(store, DEPARTURE).await
    }
}

impl Arrival {
    pub async fn read(store: &dyn Store) -> Result<Stored<Option<Self>>> {
        Stored::read(store, ARRIVAL).await
    }
}

/// Why a store whose restore epoch is `epoch` may not be used, if a move is the reason.
pub async fn refusal(store: &dyn Store, epoch: u64) -> Result<Option<Error>> {
    let problem = match epoch {
        RETIRED => Departure::read(store).await?.value.map(|Departure { target, .. }| {
            format!(
                "This store was retired, and its data moved to {target}: set --scylla-nodes and \
                 --scylla-keyspace to that. If the move was cut short, repeat `keywell migrate \
                 --from-data-dir` first"
            )
        }),
        MOVING => Arrival::read(store).await?.value.map(|Arrival { source, .. }| {
            format!(
                "A move from {source} into this keyspace has not finished: wait for it, or repeat \
                 `keywell migrate --from-data-dir` if it was cut short"
            )
        }),
        _ => None,
    };
    Ok(problem.map(Error::Unavailable))
}
