//! Bounds the bytes of the rows that a log is reading. No read can know its size beforehand, so each
//! counts as the largest of the last few.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use keywell_domain::Limits;
use tokio::sync::{Mutex, Semaphore, SemaphorePermit};

const WINDOW_BYTES: usize = 2 * Limits::DEVICE_BYTES;

pub struct ReadWindow {
    room: Semaphore,
    /// A read that waits takes the size that is expected when its turn comes.
    turn: Mutex<()>,
    expected_bytes: AtomicUsize,
}

impl ReadWindow {
    pub fn new() -> Self {
        Self {
            room: Semaphore::new(WINDOW_BYTES),
            turn: Mutex::new(()),
            expected_bytes: Limits::DEVICE_BYTES.into(),
        }
    }

    /// To be held until the row is kept or let go.
    pub async fn enter(&self) -> Option<SemaphorePermit<'_>> {
        let _turn = self.turn.lock().await;
        self.room.acquire_many(self.expected_bytes.load(Relaxed) as u32).await.ok()
    }

    pub fn note_size(&self, bytes: usize) {
        let expected = self.expected_bytes.load(Relaxed);
        self.expected_bytes.store(bytes.max(expected - expected / 8).min(WINDOW_BYTES), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn reads_at_once(window: &ReadWindow) -> usize {
        let reads =
            (0..1000).map_while(|_| tokio::task::unconstrained(window.enter()).now_or_never());
        reads.collect::<Vec<_>>().len()
    }

    #[test]
    fn few_rows_are_read_at_once_unless_the_last_ones_were_small() {
        let window = ReadWindow::new();
        assert_eq!(reads_at_once(&window), 2);
        (0..64).for_each(|_| window.note_size(6000));
        assert_eq!(reads_at_once(&window), 1000);
        window.note_size(2 << 20);
        assert_eq!(reads_at_once(&window), 4);
    }
}
