//! Seals private keys.
//!
//! They are sealed under data keys, and only those under the master keys. So a rotation is one
//! write, however many users there are.

use std::collections::BTreeMap;

use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
use chacha20poly1305::{
    XChaCha20Poly1305,
    aead::{Aead, KeyInit, Payload},
};
use ed25519_dalek::SigningKey;
use keywell_domain::FormatError;
use keywell_keys::{Error, Result};
use keywell_store::{Name, Register, StoreError};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::{json::decode, shelf::Shelf};

pub const NAME: Name = Name::Moves("signing/keyring");
const KEYRING: Register<Envelopes> = Register::new(NAME);
const NONCE_BYTES: usize = 24;

type Key = Zeroizing<[u8; 32]>;
/// By the ID of each master key: all data keys, sealed under it.
type Envelopes = BTreeMap<String, String>;

/// The operator's keys. The first stays when the others are retired.
pub struct MasterKeys(Vec<Key>);

/// The data keys, oldest first and back to back.
pub struct Keyring(Zeroizing<Vec<u8>>);

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Sealed {
    generation: usize,
    data: String,
}

impl MasterKeys {
    /// Reads a key from each line that isn't blank. The error never quotes one.
    pub fn parse(text: &str) -> Result<Self, String> {
        const EXPECTED: &str = "32 bytes in base64, as `openssl rand -base64 32` prints";
        let lines = text.lines().zip(1..).filter(|(line, _)| !line.trim().is_empty());
        let keys = lines.map(|(line, number)| {
            decode(line.trim())
                .map(Zeroizing::new)
                .ok_or_else(|| format!("line {number} is not {EXPECTED}"))
        });
        let keys = keys.collect::<Result<Vec<_>, _>>()?;
        if keys.is_empty() {
            Err(format!("it is empty, and needs {EXPECTED}"))
        } else {
            Ok(Self(keys))
        }
    }

    /// Names the first key, without giving it away.
    pub fn first_id(&self) -> String {
        id_of(&self.0[0])
    }

    /// Makes the first data key if there is none, and lets the first master key open them.
    pub(crate) async fn enrol(&self, shelf: &Shelf) -> Result<()> {
        let enrol = |envelopes: &mut Envelopes| {
            let keyring = match envelopes.is_empty() {
                true => Keyring(Zeroizing::default()).with_new_key(),
                false => self.open(envelopes)?,
            };
            // Only the first, or a restart would undo the retirement of a key that is still listed.
            let sealed = seal(&*self.0[0], &keyring.0, NAME.text())?;
            envelopes.entry(self.first_id()).or_insert(sealed);
            Ok(())
        };
        shelf.update(&KEYRING, enrol).await
    }

    /// Also starts a new data key, which an old master key with an old backup doesn't give away.
    pub(crate) async fn retire_all_but(&self, kept_id: &str, shelf: &Shelf) -> Result<u32> {
        if kept_id != self.first_id() {
            return Err(crate::malformed(
                "This replica started with another first master key: restart every replica on the new file",
            ));
        }
        let (first, mut retired) = (&self.0[0], 0);
        let retire = |envelopes: &mut Envelopes| {
            let keyring = self.open(envelopes)?;
            let others = envelopes.keys().filter(|id| *id != kept_id).count();
            if others > 0 {
                let sealed = seal(&**first, &keyring.with_new_key().0, NAME.text())?;
                *envelopes = [(kept_id.into(), sealed)].into();
                retired = others as u32;
            }
            Ok(())
        };
        shelf.update(&KEYRING, retire).await?;
        Ok(retired)
    }

    /// As the store has it now.
    pub(crate) async fn keyring(&self, shelf: &Shelf) -> Result<Keyring> {
        self.open(&shelf.read(&KEYRING).await?)
    }

    fn open(&self, envelopes: &Envelopes) -> Result<Keyring> {
        let opened = self
            .0
            .iter()
            .find_map(|master| unseal(&**master, envelopes.get(&id_of(master))?, NAME.text()));
        let problem =
            "no key in --master-key-file opens this store's private keys: add the one that does";
        opened.map(Keyring).ok_or_else(|| Error::Unavailable(problem.into()))
    }
}

impl Keyring {
    fn with_new_key(self) -> Self {
        Self(Zeroizing::new([&self.0[..], &rand::random::<[u8; 32]>()].concat()))
    }

    /// It opens only for the same `owner`, so a sealed key can't be moved to another.
    pub fn seal(&self, key: &SigningKey, owner: &str) -> Result<Sealed> {
        let (generation, data_key) = self.0.chunks(32).enumerate().next_back().ok_or(DAMAGED)?;
        Ok(Sealed { generation, data: seal(data_key, key.as_bytes(), owner)? })
    }

    pub fn open(&self, sealed: &Sealed, owner: &str) -> Result<SigningKey> {
        let data_key = self.0.chunks(32).nth(sealed.generation).ok_or(DAMAGED)?;
        let seed = unseal(data_key, &sealed.data, owner);
        Ok(seed.and_then(|seed| SigningKey::try_from(&seed[..]).ok()).ok_or(DAMAGED)?)
    }
}

const DAMAGED: FormatError = FormatError::Damaged("a sealed private key");

pub fn new_key() -> SigningKey {
    SigningKey::from_bytes(&Zeroizing::new(rand::random()))
}

fn id_of(master: &Key) -> String {
    STANDARD_NO_PAD.encode(
        &Sha256::new_with_prefix("keywell master key").chain_update(&master[..]).finalize()[..9],
    )
}

fn seal(key: &[u8], secret: &[u8], owner: &str) -> Result<String> {
    let cipher = XChaCha20Poly1305::new_from_slice(key).map_err(|_| DAMAGED)?;
    let nonce = rand::random::<[u8; NONCE_BYTES]>();
    let sealed = cipher
        .encrypt(&nonce.into(), Payload { msg: secret, aad: owner.as_bytes() })
        .map_err(StoreError::new)?;
    Ok(STANDARD_NO_PAD.encode([&nonce[..], &sealed].concat()))
}

fn unseal(key: &[u8], sealed: &str, owner: &str) -> Option<Zeroizing<Vec<u8>>> {
    let sealed = STANDARD_NO_PAD.decode(sealed).ok()?;
    let (nonce, msg) = sealed.split_first_chunk::<NONCE_BYTES>()?;
    let cipher = XChaCha20Poly1305::new_from_slice(key).ok()?;
    cipher
        .decrypt(&(*nonce).into(), Payload { msg, aad: owner.as_bytes() })
        .ok()
        .map(Zeroizing::new)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sealed_key_opens_only_for_its_owner_and_in_later_generations_too() {
        let (keyring, key) = (Keyring(Zeroizing::default()).with_new_key(), new_key());
        let sealed = keyring.seal(&key, "ann").unwrap();
        let keyring = keyring.with_new_key();
        assert_eq!(keyring.open(&sealed, "ann"), Ok(key.clone()));
        assert!(keyring.open(&sealed, "ben").is_err());
        assert_eq!(keyring.seal(&key, "ann").unwrap().generation, 1);
    }
}
