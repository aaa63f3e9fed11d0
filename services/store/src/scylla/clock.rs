//! The database's time, so that replicas agree on positions whatever their own clocks say.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::client::{Client, Plain};
use crate::{Context, Position, Result};

/// A slower answer says too little about when it was made.
const USEFUL_ROUND_TRIP: Duration = Duration::from_millis(250);

pub struct Clock {
    select: Plain,
    /// One moment, in the database's microseconds and on this machine.
    reading: Mutex<(Position, Instant)>,
}

impl Clock {
    pub async fn start(client: &Client) -> Result<Self> {
        let cql = "SELECT toUnixTimestamp(now()) FROM system.local WHERE key = 'local'";
        let select = client.plain(cql).await?;
        let (reading, _) = read(client, &select).await?;
        let clock = Self { select, reading: Mutex::new(reading) };
        clock.adjust(client).await?;
        Ok(clock)
    }

    pub async fn adjust(&self, client: &Client) -> Result<()> {
        let (reading, round_trip) = read(client, &self.select).await?;
        if round_trip <= USEFUL_ROUND_TRIP {
            *self.reading.lock() = reading;
        }
        Ok(())
    }

    pub fn now(&self) -> Position {
        let (then, instant) = *self.reading.lock();
        then + instant.elapsed().as_micros() as u64
    }
}

async fn read(client: &Client, select: &Plain) -> Result<((Position, Instant), Duration)> {
    let asked = Instant::now();
    let rows: Vec<(i64,)> = client.rows(select, ()).await?;
    let (now_ms,) =
        rows.first().ok_or("it has no row").context("can't read the database's clock")?;
    let round_trip = asked.elapsed();
    Ok(((now_ms.unsigned_abs() * 1000, asked + round_trip / 2), round_trip))
}
