//! The head of each device that has left the cache, and where its stock is: all that a claim
//! needs to know before it reads one page.
//!
//! It has no names, versions or journal entries, and it is never stored. A device that it lacks is
//! looked up in the tables, so it can start empty, and leave some out.

use hashbrown::HashTable;
use keywell_domain::{DeviceRef, HeadBytes};
use siphasher::sip128::SipHasher13;

use crate::embedded::stocks::Place;

/// Enough for one algorithm with a fallback key, after a million writes.
const HEAD_BYTES: usize = 25;
/// Of each entry's memory, so much is not taken from the cache's budget.
const FREE_BYTES_A_DEVICE: usize = 32;

/// 96 bits of a keyed hash, which nobody can make two names share.
type Key = [u32; 3];

struct Entry {
    key: Key,
    file: u32,
    start: u32,
    /// 0 if the place isn't known.
    len: u16,
    head_len: u8,
    head: [u8; HEAD_BYTES],
}

pub struct Index {
    /// Dense, since a hash table of whole entries would be up to half empty.
    entries: Vec<Entry>,
    positions: HashTable<u32>,
    hasher: SipHasher13,
}

impl Default for Index {
    fn default() -> Self {
        let hasher = SipHasher13::new_with_keys(rand::random(), rand::random());
        Self { entries: Vec::new(), positions: HashTable::new(), hasher }
    }
}

fn hash_of(key: &Key) -> u64 {
    u64::from(key[0]) << 32 | u64::from(key[1])
}

impl Entry {
    fn set_place(&mut self, place: Option<Place>) {
        let short = place.and_then(|it| Some((it.file, it.start, it.len.try_into().ok()?)));
        (self.file, self.start, self.len) = short.unwrap_or_default();
    }
}

impl Index {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// What it takes from the cache's budget.
    pub fn charged_bytes(&self) -> usize {
        let bytes = self.entries.capacity() * size_of::<Entry>() + self.positions.allocation_size();
        bytes.saturating_sub(self.entries.len() * FREE_BYTES_A_DEVICE)
    }

    pub fn get(&self, device: &DeviceRef) -> Option<(HeadBytes, Option<Place>)> {
        if self.entries.is_empty() {
            return None;
        }
        let entry = &self.entries[self.position(&self.key_of(device))?];
        let place = Place { file: entry.file, start: entry.start, len: entry.len.into() };
        let head = HeadBytes::from_slice(&entry.head[..entry.head_len.into()]);
        Some((head, (entry.len > 0).then_some(place)))
    }

    /// Afterwards it has this head for the device, or none. Beyond `budget` it takes no new one.
    pub fn set(&mut self, device: &DeviceRef, head: &[u8], place: Option<Place>, budget: usize) {
        let key = self.key_of(device);
        let position = self.position(&key);
        let mut entry = Entry {
            key,
            file: 0,
            start: 0,
            len: 0,
            head_len: head.len() as u8,
            head: [0; HEAD_BYTES],
        };
        let Some(room) = entry.head.get_mut(..head.len()) else {
            return self.forget(device);
        };
        room.copy_from_slice(head);
        entry.set_place(place);
        match position {
            Some(position) => self.entries[position] = entry,
            None if self.entries.len() < self.entries.capacity() => self.push(entry),
            None if self.charged_bytes() < budget => {
                self.entries.reserve_exact(self.entries.len() / 16 + 16);
                self.push(entry);
            }
            None => {}
        }
    }

    pub fn forget(&mut self, device: &DeviceRef) {
        self.position(&self.key_of(device)).into_iter().for_each(|position| self.remove(position));
    }

    pub fn set_place(&mut self, device: &DeviceRef, place: Option<Place>) {
        if let Some(position) = self.position(&self.key_of(device)) {
            self.entries[position].set_place(place);
        }
    }

    fn key_of(&self, device: &DeviceRef) -> Key {
        let hash = self.hasher.hash(device.as_str().as_bytes()).as_u128();
        [0, 32, 64].map(|shift| (hash >> shift) as u32)
    }

    fn position(&self, key: &Key) -> Option<usize> {
        let is_it = |position: &u32| self.entries[*position as usize].key == *key;
        self.positions.find(hash_of(key), is_it).map(|position| *position as usize)
    }

    fn push(&mut self, entry: Entry) {
        let (hash, position) = (hash_of(&entry.key), self.entries.len() as u32);
        self.entries.push(entry);
        self.positions.insert_unique(hash, position, |it| hash_of(&self.entries[*it as usize].key));
    }

    fn remove(&mut self, position: usize) {
        let removed = self.entries.swap_remove(position);
        if let Ok(found) =
            self.positions.find_entry(hash_of(&removed.key), |it| *it as usize == position)
        {
            found.remove();
        }
        let last = self.entries.len();
        if let Some(moved) = self.entries.get(position)
            && let Some(found) =
                self.positions.find_mut(hash_of(&moved.key), |it| *it as usize == last)
        {
            *found = position as u32;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn it_has_a_devices_latest_head_or_none_and_stays_in_its_budget() {
        let (mut index, mut latest) = (Index::default(), HashMap::new());
        let name = |number: u32| DeviceRef::stored(&format!("@{number}:hs"), "D");
        for write in 0..20_000 {
            let (number, len) = (fastrand::u32(..2000), fastrand::usize(1..=HEAD_BYTES + 2));
            let head = HeadBytes::from_elem(write as u8, len);
            let place = Some(Place { file: write, start: number, len: 5000 });
            index.set(&name(number), &head, place, 20_000);
            latest.insert(number, (head, place));
        }
        let known = latest.iter().filter_map(|(number, it)| Some((index.get(&name(*number))?, it)));
        assert_eq!(
            known.inspect(|(found, latest)| assert_eq!(found, *latest)).count(),
            index.entries.len()
        );
        let (devices, bytes) = (index.len(), index.charged_bytes());
        assert!((400..1200).contains(&devices) && bytes < 35_000, "{devices} in {bytes} bytes");
    }
}
