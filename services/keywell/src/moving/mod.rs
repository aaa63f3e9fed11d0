//! Moves a stopped embedded store into a keyspace, so that the two never both issue a key.
//!
//! The keyspace is closed to replicas, the source is retired, everything is copied, and the
//! keyspace is opened. Nothing changes either store meanwhile, so any step may be repeated.

mod devices;
mod refusals;
mod registers;

use anyhow::{Result, anyhow};
use keywell_delivery::moved;
use keywell_keys::{
    Cursor,
    guards::{
        epoch::{self, STANDING, Standing},
        identity,
        move_marks::{ARRIVAL, Arrival, DEPARTURE, Departure, Stage},
    },
};
use keywell_store::{Position, Store, Stored};

pub use self::refusals::holding;

/// All that is in memory at once, and the most that a kill makes a move repeat.
const DEVICES_A_PAGE: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MoveState {
    /// The source may still be served.
    New,
    /// Neither store may be served.
    CutShort,
    /// The keyspace may be served.
    Finished,
}

pub struct Move<'a> {
    source: &'a dyn Store,
    target: &'a dyn Store,
    /// What the keyspace must be served under.
    pub restore_epoch: u64,
    arrival: Arrival,
    saved: Stored<Option<Arrival>>,
}

impl<'a> Move<'a> {
    /// Closes the keyspace and retires the source, unless an earlier run has. The names are for
    /// people. [`Self::check`] must have passed, and for a new move [`Self::check_unused`] too.
    pub async fn begin(
        (source, source_name): (&'a dyn Store, &str),
        (target, target_name): (&'a dyn Store, &str),
    ) -> Result<Self> {
        if epoch::standing(source).await? != Standing::Retired {
            mark(source, source_name, target, target_name).await?;
            STANDING.set(target, Standing::Moving).await?;
            STANDING.set(source, Standing::Retired).await?;
        }
        let saved = ARRIVAL.read(target).await?;
        match (DEPARTURE.get(source).await?, saved.value.clone()) {
            (Some(Departure { id, restore_epoch, .. }), Some(arrival)) if arrival.id == id => {
                Ok(Self { source, target, restore_epoch, arrival, saved })
            }
            _ => Err(overtaken()),
        }
    }

    /// Copies what is left, and opens the keyspace to replicas.
    /// `report` gets what all runs have copied, and an estimate from 0 to 1 of how much that is.
    pub async fn finish(mut self, mut report: impl FnMut(&Arrival, f64)) -> Result<Arrival> {
        self.target.start(self.restore_epoch).await?;
        while self.arrival.stage != Stage::Open {
            let fraction = self.step().await?;
            self.saved.value = Some(self.arrival.clone());
            if !self.saved.write(self.target).await? {
                return Err(overtaken());
            }
            fraction.into_iter().for_each(|fraction| report(&self.arrival, fraction));
        }
        // A restore or a retirement since an earlier run must stand.
        if epoch::standing(self.target).await? == Standing::Moving {
            STANDING.set(self.target, Standing::Serving(self.restore_epoch)).await?;
        }
        Ok(self.arrival)
    }

    /// Returns the share of the devices that is done, if it copied some.
    async fn step(&mut self) -> Result<Option<f64>> {
        let Self { source, target, restore_epoch, arrival, .. } = self;
        match &arrival.stage {
            Stage::Retire => arrival.stage = Stage::Devices { from: Vec::new() },
            Stage::Devices { from } => {
                let page = source.scan(from, &Position::default(), DEVICES_A_PAGE).await?;
                // The markers of deleted devices too, since they remember spent keys.
                let heads = page
                    .heads
                    .into_iter()
                    .filter(|(_, head)| !keywell_domain::Head::is_erased(head));
                let names = Vec::from_iter(heads.map(|(device, _)| device));
                devices::copy(*source, *target, &names, *restore_epoch, arrival).await?;
                let fraction = if page.next.is_some() { page.progress } else { 1.0 };
                arrival.stage = match page.next {
                    Some(from) => Stage::Devices { from },
                    None => Stage::Registers { from: Vec::new() },
                };
                return Ok(Some(fraction));
            }
            Stage::Registers { from } => {
                match registers::copy_page(*source, *target, from).await? {
                    Some(from) => arrival.stage = Stage::Registers { from },
                    None => {
                        hand_over_readers(*target, *restore_epoch).await?;
                        arrival.stage = Stage::Open;
                    }
                }
            }
            Stage::Open => {}
        }
        Ok(None)
    }
}

/// Ties the two stores to each other.
async fn mark(
    source: &dyn Store,
    source_name: &str,
    target: &dyn Store,
    target_name: &str,
) -> Result<()> {
    let (mut departure, mut arrival) = (DEPARTURE.read(source).await?, ARRIVAL.read(target).await?);
    let id = match (&departure.value, &arrival.value) {
        (Some(own), Some(found)) if own.id == found.id && found.stage == Stage::Retire => own.id,
        (_, Some(_)) => return Err(overtaken()),
        // A new one, since an attempt that was cut short may have marked another keyspace.
        (_, None) => rand::random(),
    };
    let restore_epoch = epoch::stored_epoch(source).await?;
    departure.value = Some(Departure { id, target: target_name.into(), restore_epoch });
    arrival.value = Some(Arrival {
        id,
        source: source_name.into(),
        stage: Stage::Retire,
        devices: 0,
        one_time_keys: 0,
        damaged: 0,
    });
    let is_marked = departure.write(source).await? && arrival.write(target).await?;
    is_marked.then_some(()).ok_or_else(overtaken)
}

/// No position of the source means anything here, so every reader of counts starts with a scan.
async fn hand_over_readers(target: &dyn Store, epoch: u64) -> Result<()> {
    let store_id = identity::renew(target).await?;
    let cursor = Cursor::of_whole_store(store_id, target.position().await?, epoch);
    Ok(moved::restart_counts(target, &cursor).await?)
}

fn overtaken() -> anyhow::Error {
    anyhow!("another move into the keyspace has begun meanwhile")
}
