//! Valid Ed25519 signatures for one hash each, where the usual way takes a curve multiplication too.
//!
//! The nonces come from a pool, so anyone could work out the private keys. They guard nothing
//! here, and a verifier does the same work as for any other signature.

use std::sync::OnceLock;

use curve25519_dalek::{EdwardsPoint, Scalar};
use rayon::prelude::*;
use sha2::{Digest, Sha512};

/// So many that a compressor hardly ever finds one twice in a block.
const NONCES: usize = 1 << 16;

type Point = [u8; 32];

/// Works each point out when it is first needed, unless it was prepared.
pub struct QuickSigner {
    salt: u64,
    device_keys: Vec<OnceLock<(Scalar, Point)>>,
    nonces: Vec<OnceLock<(Scalar, Point)>>,
}

impl QuickSigner {
    pub fn new(devices: u32, salt: u64) -> Self {
        let empty = |count| vec![OnceLock::new(); count];
        Self { salt, device_keys: empty(devices as usize), nonces: empty(NONCES) }
    }

    /// Does the slow work on every core, for a run that will make about so many signatures.
    pub fn prepare(&self, signatures: u64) {
        (0..self.device_keys.len()).into_par_iter().for_each(|device| _ = self.key(device));
        if signatures >= NONCES as u64 {
            (0..NONCES).into_par_iter().for_each(|index| _ = self.nonce(index));
        }
    }

    pub fn public_key(&self, device: u32) -> Point {
        self.key(device as usize).1
    }

    /// `pick` chooses the nonce, and should look random.
    pub fn sign(&self, device: u32, pick: u16, message: &[u8]) -> [u8; 64] {
        let ((secret, public), (nonce, commitment)) =
            (self.key(device as usize), self.nonce(pick.into()));
        let hash =
            Sha512::new().chain_update(commitment).chain_update(public).chain_update(message);
        let proof = nonce + Scalar::from_bytes_mod_order_wide(&hash.finalize().into()) * secret;
        let mut signature = [0; 64];
        signature[..32].copy_from_slice(commitment);
        signature[32..].copy_from_slice(proof.as_bytes());
        signature
    }

    fn key(&self, device: usize) -> &(Scalar, Point) {
        self.device_keys[device].get_or_init(|| self.pair(b"key", device))
    }

    fn nonce(&self, index: usize) -> &(Scalar, Point) {
        self.nonces[index].get_or_init(|| self.pair(b"nonce", index))
    }

    fn pair(&self, purpose: &[u8], index: usize) -> (Scalar, Point) {
        let numbers = [self.salt, index as u64].map(u64::to_le_bytes);
        let hash = Sha512::new().chain_update(purpose).chain_update(numbers.as_flattened());
        let scalar = Scalar::from_bytes_mod_order_wide(&hash.finalize().into());
        (scalar, EdwardsPoint::mul_base(&scalar).compress().to_bytes())
    }
}
