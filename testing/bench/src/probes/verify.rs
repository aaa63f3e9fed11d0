//! `verify_strict` on every core, and nothing else.

use std::time::Instant;

use anyhow::Result;
use ed25519_dalek::{Signer, SigningKey};
use rayon::prelude::*;

/// As long as the signed part of a one-time key.
const MESSAGE_BYTES: usize = 53;
const DISTINCT: usize = 2000;

/// Signatures a second.
pub fn run(signatures: u32) -> Result<f64> {
    let sign = |_| {
        let (key, message) =
            (SigningKey::from_bytes(&rand::random()), rand::random::<[u8; MESSAGE_BYTES]>());
        (key.verifying_key(), message, key.sign(&message))
    };
    let signed: Vec<_> = (0..DISTINCT).into_par_iter().map(sign).collect();
    let started = Instant::now();
    (0..signatures as usize).into_par_iter().try_for_each(|index| {
        let (key, message, signature) = &signed[index % DISTINCT];
        key.verify_strict(message, signature)
    })?;
    Ok(f64::from(signatures) / started.elapsed().as_secs_f64())
}
