//! Scans and lists of devices, with the changes that `devices` doesn't have yet.
//!
//! The devices that have appeared or gone since the mark come first, from the logs. One that is
//! checkpointed meanwhile is then in the table before the table is read.

use std::collections::BTreeSet;

use keywell_domain::{DeviceRef, FormatError};

use super::{
    calls::{Listed, Overlay},
    node::Node,
    record::{position_of, vetted},
};
use crate::{MAX_KEY_BYTES, Position, Result, ScanPage, StoreError};

const ATTEMPTS: usize = 10;

pub enum Stage<'a> {
    Log { index: u64, after: &'a str },

    Table { token: i64 },
}

impl<'a> Stage<'a> {
    pub fn read(from: &'a [u8]) -> Result<Self, FormatError> {
        match from.split_first_chunk() {
            None if from.is_empty() => Some(Self::Log { index: 0, after: "" }),
            Some((token, [])) => Some(Self::Table { token: i64::from_le_bytes(*token) }),
            Some((index, [0, after @ ..])) if from.len() <= MAX_KEY_BYTES => str::from_utf8(after)
                .ok()
                .map(|after| Self::Log { index: u64::from_le_bytes(*index), after }),
            _ => None,
        }
        .ok_or(FormatError::Damaged("where a scan starts"))
    }

    fn write(&self) -> Vec<u8> {
        match self {
            Self::Log { index, after } => {
                [&index.to_le_bytes()[..], &[0], after.as_bytes()].concat()
            }
            Self::Table { token } => token.to_le_bytes().into(),
        }
    }
}

/// The last entry of a log that a reader knows of, who may have no position in these logs.
fn passed(position: Option<&Position>, log: usize) -> u64 {
    position.map_or(0, |position| position.logs[log])
}

impl Node {
    pub async fn list_devices(
        &self,
        user_id: &str,
        after: &str,
        limit: usize,
    ) -> Result<Vec<DeviceRef>> {
        let log = self.shared.layout.log_of_user(user_id);
        let (prefix, name) = (format!("{user_id}\0"), format!("{user_id}\0{after}"));
        let recent = self.ask(log, Listed { log, after: name, prefix, limit }).await?;
        let mut devices = BTreeSet::from_iter(recent.into_iter().map(|(device, _)| device));
        devices.extend(self.shared.database.list_devices(user_id, after, limit).await?);
        Ok(devices.into_iter().take(limit).collect())
    }

    pub async fn scan(
        &self,
        from: &[u8],
        changed_after: &Position,
        limit: usize,
    ) -> Result<ScanPage> {
        let changed_after = self.shared.layout.translate(changed_after);
        let changed_after = changed_after.as_ref();
        // After a split, the logs before `first` have had their turn, and so may some later ones.
        let (first, after) = match Stage::read(from)? {
            Stage::Table { token } => return self.scan_table(token, changed_after, limit).await,
            Stage::Log { index, after } => (usize::try_from(index).unwrap_or(usize::MAX), after),
        };
        let mut page = ScanPage { heads: Vec::new(), scanned: 0, next: None, progress: 0.0 };
        for log in first..self.logs.len() {
            let after = if log == first { after.into() } else { String::new() };
            let call = Listed { log, after, prefix: String::new(), limit: limit - page.scanned };
            let listed = self.ask(log, call).await?;
            page.scanned += listed.len();
            let last = listed.last().filter(|_| page.scanned == limit);
            page.next = last
                .map(|(last, _)| Stage::Log { index: log as u64, after: last.as_str() }.write());
            let changed =
                listed.into_iter().filter(|(_, (_, at))| *at > passed(changed_after, log));
            page.heads.extend(changed.map(|(device, (head, _))| (device, head)));
            if page.next.is_some() {
                return Ok(page);
            }
        }
        let rest = self.scan_table(i64::MIN, changed_after, limit - page.scanned).await?;
        page.heads.extend(rest.heads);
        Ok(ScanPage { heads: page.heads, scanned: page.scanned + rest.scanned, ..rest })
    }

    async fn scan_table(
        &self,
        token: i64,
        changed_after: Option<&Position>,
        limit: usize,
    ) -> Result<ScanPage> {
        let layout = &self.shared.layout;
        for _ in 0..ATTEMPTS {
            let marks = self.marks.lock().clone();
            let page = self.shared.database.scan_rows(token, limit).await?;
            let devices = Vec::from_iter(page.rows.iter().map(|(device, _)| device.clone()));
            let overlays = self.ask_each(devices.into_iter(), |devices| Overlay { devices }).await;
            let (mut heads, mut scanned, mut is_current) = (Vec::new(), 0, true);
            for ((device, row), overlay) in page.rows.into_iter().zip(overlays) {
                let (log, (mark, dirty)) = (layout.log_of(&device), overlay?);
                let row = vetted(&device, row, layout);
                // The row may be from before the checkpoint that let its change go.
                if mark > marks[log] {
                    is_current = false;
                    self.marks.lock()[log] = mark;
                }
                let passed = passed(changed_after, log);
                let (head, is_changed) = match (dirty, position_of(&row, layout.base)) {
                    (Some((_, true)), _) => continue,
                    (Some(((head, position), false)), _) => (head, position > passed),
                    (None, Some(position)) => (row.head, position > passed || position == 0),
                    (None, None) => (row.head, changed_after.is_none()),
                };
                scanned += 1;
                heads.extend(is_changed.then_some((device, head)));
            }
            if is_current {
                let progress =
                    page.next.unwrap_or(i64::MAX).abs_diff(i64::MIN) as f64 / u64::MAX as f64;
                let next = page.next.map(|token| Stage::Table { token }.write());
                return Ok(ScanPage { heads, scanned, next, progress });
            }
        }
        Err(StoreError::new("checkpoints keep overtaking a scan"))
    }
}
