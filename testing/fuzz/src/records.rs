//! Three bytes a step: operations on a stored record, and damage to its cells.
//!
//! An undamaged record never fails or repeats a key. A damaged one may fail, but never panics.

use std::collections::HashSet;

use keywell_domain::{
    Algorithm, Cells, Claim, DeviceRef, Limits, OpenError, Record, Upload, Version,
};

const LIMITS: Limits = Limits::DEFAULT;

pub fn run(data: &[u8]) -> bool {
    let (mut cells, mut is_damaged, mut issued) = (None::<Cells>, false, HashSet::new());
    for &[kind, first, second] in data.as_chunks().0.iter().take(200) {
        if kind % 8 == 7 {
            is_damaged = true;
            cells.iter_mut().for_each(|cells| damage(cells, kind / 8, first.into(), second));
            continue;
        }
        match step(&mut cells, kind, first, second) {
            Ok(ids) => assert!(
                is_damaged || ids.into_iter().all(|id| issued.insert(id)),
                "a key came twice"
            ),
            Err(error) => assert!(is_damaged, "{error}"),
        }
    }
    !issued.is_empty()
}

fn step(
    cells: &mut Option<Cells>,
    kind: u8,
    first: u8,
    second: u8,
) -> Result<Vec<String>, OpenError> {
    let (device, mut issued) = (DeviceRef::stored("@u:hs", "D"), Vec::new());
    let algorithm = if kind & 8 == 0 { "signed_curve25519" } else { "other" };
    let keys = (first..first.saturating_add(second % 24))
        .map(|n| (format!("{algorithm}:{n}"), format!("\"!{n:090}\"")));
    let keys = Vec::from_iter(keys);
    let pairs = || keys.iter().map(|(id, json)| (&**id, &**json));
    let mut record = Record::open(cells.clone(), 0)?;
    match kind % 8 {
        0 | 1 => {
            _ = record
                .upload(&Upload::parse(&device, None, pairs(), [], &LIMITS).unwrap(), &LIMITS)?
        }
        2 => {
            _ = record
                .upload(&Upload::parse(&device, None, [], pairs(), &LIMITS).unwrap(), &LIMITS)?
        }
        3 => _ = record.reset_keys(&LIMITS)?,
        4 => _ = record.delete(&LIMITS)?,
        _ => {
            let claimed = record.claim(&Claim::new(
                Algorithm::new(algorithm),
                u32::from(first % 8),
                &LIMITS,
            ))?;
            issued
                .extend(claimed.iter().filter(|it| !it.is_fallback).map(|it| it.key.json(&device)));
        }
    }
    if let Some(change) = record.into_change(|| Version([0; 16])) {
        *cells = Some(change.applied_to(cells.as_ref()));
    }
    Ok(issued)
}

fn damage(cells: &mut Cells, which: u8, offset: usize, value: u8) {
    let spoil = |cell: &[u8]| {
        let (mut cell, offset) = (cell.to_vec(), offset.min(cell.len()));
        match which / 3 % 3 {
            0 => cell.insert(offset, value),
            1 => cell.truncate(offset),
            _ => cell.get_mut(offset).into_iter().for_each(|byte| *byte = value),
        }
        cell
    };
    match which % 3 {
        0 => cells.head = spoil(&cells.head).into(),
        1 => cells.tail = spoil(&cells.tail).into(),
        _ => cells.stock = spoil(&cells.stock).into(),
    }
}
