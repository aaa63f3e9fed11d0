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
    pub fn of(head: &[u8], stock: &[u8], count: usize, spent: Option<Self>) -> Option<Self> {
        let is_its_stock = Head::decode(head).ok()?.was_written_with(stock);
        let offset = Head::next_key_in_stock(head).filter(|_| is_its_stock)?;
        let keys = first(count, stock.get(offset as usize..)?);
        // Freed instead, it would stay in the heap of the thread that made it, while this one's grew.
        let reused = spent.and_then(|spent| spent.keys.try_into_mut().ok());
        let keys = match reused.filter(|buffer| buffer.len() == keys.len()) {
            Some(mut buffer) => {
                buffer.copy_from_slice(keys);
                buffer.freeze()
            }
            None => Bytes::copy_from_slice(keys),
        };
        Some(Self { offset, keys })
    }

    /// A copy of up to `count` of [`Self::next_keys`].
    pub fn shortened(&self, head: &[u8], count: usize) -> Option<Self> {
        let keys = Bytes::copy_from_slice(first(count, self.next_keys(head)?));
        Some(Self { offset: Head::next_key_in_stock(head)?, keys })
    }

    /// Its keys from the head's next one, if it has that. The head must be this stock's.
    pub fn next_keys(&self, head: &[u8]) -> Option<&[u8]> {
        let skipped = Head::next_key_in_stock(head)?.checked_sub(self.offset)?;
        self.keys.get(skipped as usize..).filter(|rest| rest.len() >= Key::PACKED_BYTES)
    }
}

fn first(count: usize, keys: &[u8]) -> &[u8] {
    &keys[..keys.len().min(count * Key::PACKED_BYTES)]
}
