//! The next few keys of a stock. They serve claims in a fraction of a record's memory.

use bytes::Bytes;
use keywell_domain::{Head, Key};

#[derive(Clone)]
pub struct Excerpt {
    /// Where in the stock it starts.
    pub offset: u32,
    pub keys: Bytes,
}

impl Excerpt {
    pub fn whole(stock: &Bytes) -> Self {
        Self { offset: 0, keys: stock.clone() }
    }

    /// A copy of up to `count` packed keys, unless the head is another stock's or has spent it.
    pub fn of(head: &[u8], stock: &[u8], count: usize) -> Option<Self> {
        Head::decode(head).ok().filter(|head| head.was_written_with(stock))?;
        Self::of_part(head, 0, stock, count)
    }

    /// The same from the part of the head's stock that starts at `start`.
    pub fn of_part(head: &[u8], start: u32, part: &[u8], count: usize) -> Option<Self> {
        let offset = Head::next_key_in_stock(head)?;
        let keys = part.get(offset.checked_sub(start)? as usize..)?;
        let keys = Bytes::copy_from_slice(&keys[..keys.len().min(count * Key::PACKED_BYTES)]);
        Some(Self { offset, keys })
    }

    /// Its keys from the head's next one, if it has that. The head must be this stock's.
    pub fn next_keys(&self, head: &[u8]) -> Option<&[u8]> {
        let skipped = Head::next_key_in_stock(head)?.checked_sub(self.offset)?;
        self.keys.get(skipped as usize..).filter(|rest| rest.len() >= Key::PACKED_BYTES)
    }
}
