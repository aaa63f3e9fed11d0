//! Keys as functions of the seed, the device and the key's number.

use std::{cell::LazyCell, ops::Deref};

use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD as BASE64};
use ed25519_dalek::{Signer, SigningKey};
use rand::{Rng, SeedableRng, rngs::Xoshiro256PlusPlus};

use crate::{population::Population, quick_signer::QuickSigner};

pub const ALGORITHM: &str = "signed_curve25519";

// A device's long-term keys are derived like one-time keys, from numbers that those never reach.
const SIGNING_KEY_NUMBER: u32 = u32::MAX;
const IDENTITY_KEY_NUMBER: u32 = u32::MAX - 1;

/// What one device uploads at once.
pub struct SignedDevice {
    pub device: u32,
    pub device_keys_json: Option<String>,
    /// The ID and the JSON of each key, by number.
    pub one_time_keys: Vec<(String, String)>,
}

/// The keys of one run. They look random to a compressor, but are no secret.
pub struct Keys {
    pub population: Population,
    salt: u64,
    random_signatures: bool,
    quick: Option<QuickSigner>,
}

impl Keys {
    pub fn new(population: Population, seed: u64) -> Self {
        // Mixed first, or neighbouring seeds would share keys under different numbers.
        let salt = Xoshiro256PlusPlus::seed_from_u64(seed).next_u64();
        Self { population, salt, random_signatures: false, quick: None }
    }

    /// Whether seeded random bytes stand in for signatures. They are stored and claimed alike.
    pub fn with_random_signatures(self, random_signatures: bool) -> Self {
        Self { random_signatures, ..self }
    }

    /// Signs cheaply, so random signatures stand in only for a device's first one-time keys.
    pub fn with_quick_signatures(self) -> Self {
        Self { quick: Some(QuickSigner::new(self.population.devices, self.salt)), ..self }
    }

    /// Does the slow part of quick signatures now, rather than beside the server's work.
    pub fn prepare_signing(&self) {
        self.quick.iter().for_each(|quick| quick.prepare(self.population.total_keys()));
    }

    /// A device's first upload.
    pub fn sign_device(&self, device: u32) -> SignedDevice {
        let device_keys_json = Some(self.device_keys_json(device, 0));
        SignedDevice {
            device_keys_json,
            ..self.sign_keys(device, 0..self.population.keys_per_device)
        }
    }

    pub fn sign_keys(&self, device: u32, numbers: std::ops::Range<u32>) -> SignedDevice {
        // Random signatures need none, and deriving it would be most of a small top-up.
        let signing_key = LazyCell::new(|| self.signing_key(device));
        let one_time_keys = numbers.map(|number| {
            let unsigned = self.unsigned(device, number);
            (key_id(number), self.attach_signature(device, number, &signing_key, &unsigned))
        });
        SignedDevice { device, device_keys_json: None, one_time_keys: one_time_keys.collect() }
    }

    /// Whether `text` is this key's public value. Cheap, and allocates nothing.
    pub fn is_value(&self, device: u32, number: u32, text: &str) -> bool {
        let mut expected = [0; 43];
        BASE64.encode_slice(self.curve25519_key(device, number), &mut expected).is_ok()
            && expected == text.as_bytes()
    }

    /// Whether `text` is this key's signature. It signs again, which takes tens of microseconds.
    pub fn is_signature(&self, device: u32, number: u32, text: &str) -> bool {
        let signing_key = LazyCell::new(|| self.signing_key(device));
        self.signature(device, number, &signing_key, &self.unsigned(device, number)) == text
    }

    fn unsigned(&self, device: u32, number: u32) -> String {
        [r#"{"key":""#, &BASE64.encode(self.curve25519_key(device, number)), r#""}"#].concat()
    }

    /// Identities differ in their curve25519 key alone, so a signature holds under all of them.
    pub fn device_keys_json(&self, device: u32, identity: u32) -> String {
        let signing_key = LazyCell::new(|| self.signing_key(device));
        let (user_id, device_id) = self.population.name(device);
        let curve25519 = BASE64.encode(self.curve25519_key(device, IDENTITY_KEY_NUMBER - identity));
        let ed25519 = BASE64.encode(match &self.quick {
            Some(quick) => quick.public_key(device),
            None => signing_key.verifying_key().to_bytes(),
        });
        let algorithms = r#"["m.olm.v1.curve25519-aes-sha2","m.megolm.v1.aes-sha2"]"#;
        let keys = format!(
            r#""keys":{{"curve25519:{device_id}":"{curve25519}","ed25519:{device_id}":"{ed25519}"}}"#
        );
        let canonical = format!(
            r#"{{"algorithms":{algorithms},"device_id":"{device_id}",{keys},"user_id":"{user_id}"}}"#
        );
        self.attach_signature(device, IDENTITY_KEY_NUMBER, &signing_key, &canonical)
    }

    /// Adds `signatures` to an object in canonical JSON.
    fn attach_signature(
        &self,
        device: u32,
        number: u32,
        signing_key: &impl Deref<Target = SigningKey>,
        canonical: &str,
    ) -> String {
        let (user_id, device_id) = self.population.name(device);
        let signature = self.signature(device, number, signing_key, canonical);
        let open = &canonical[..canonical.len() - 1];
        let (signer, key_name) = (r#","signatures":{""#, r#"":{"ed25519:"#);
        [open, signer, user_id, key_name, device_id, r#"":""#, &signature, r#""}}}"#].concat()
    }

    fn signature(
        &self,
        device: u32,
        number: u32,
        signing_key: &impl Deref<Target = SigningKey>,
        canonical: &str,
    ) -> String {
        if let Some(quick) = &self.quick
            && (!self.random_signatures || number >= self.population.keys_per_device)
        {
            let [.., high, low] = self.derive::<34>(device, number);
            let pick = u16::from_be_bytes([high, low]);
            return BASE64.encode(quick.sign(device, pick, canonical.as_bytes()));
        }
        if !self.random_signatures {
            return BASE64.encode(signing_key.sign(canonical.as_bytes()).to_bytes());
        }
        // The bytes after the key's own, so that a compressor finds no repeat.
        BASE64.encode(&self.derive::<96>(device, number)[32..])
    }

    fn signing_key(&self, device: u32) -> SigningKey {
        SigningKey::from_bytes(&self.derive(device, SIGNING_KEY_NUMBER))
    }

    fn curve25519_key(&self, device: u32, number: u32) -> [u8; 32] {
        let mut key = self.derive::<32>(device, number);
        // A real key is below 2^255.
        key[31] &= 0x7f;
        key
    }

    fn derive<const N: usize>(&self, device: u32, number: u32) -> [u8; N] {
        let position = (u64::from(device) << 32) | u64::from(number);
        let mut bytes = [0; N];
        Xoshiro256PlusPlus::seed_from_u64(self.salt ^ position).fill_bytes(&mut bytes);
        bytes
    }
}

/// As vodozemac makes them: a big-endian 64-bit counter in 11 characters of base64.
pub fn key_id(number: u32) -> String {
    [ALGORITHM, ":", &BASE64.encode(u64::from(number).to_be_bytes())].concat()
}

/// The inverse of [`key_id`].
pub fn key_number(key_id: &str) -> Option<u32> {
    let id = key_id.strip_prefix(ALGORITHM)?.strip_prefix(':')?;
    let mut counter = [0; 8];
    let length = BASE64.decode_slice(id, &mut counter).ok()?;
    u32::try_from(u64::from_be_bytes(counter)).ok().filter(|_| length == counter.len())
}

#[cfg(test)]
mod tests {
    use ed25519_dalek::{Signature, VerifyingKey};
    use serde_json::Value;

    use super::*;

    #[test]
    fn everything_is_signed_by_the_published_key() {
        let keys = || Keys::new(Population::new("p", "example.org", 2, 3), 7);
        for keys in [keys(), keys().with_quick_signatures()] {
            assert_signed(&keys, keys.sign_device(1));
        }
    }

    #[test]
    fn quick_top_ups_are_signed_even_after_a_load_that_was_not() {
        let keys = Keys::new(Population::new("p", "example.org", 2, 3), 7);
        let keys = keys.with_random_signatures(true).with_quick_signatures();
        let device_keys_json = Some(keys.device_keys_json(1, 0));
        assert_signed(&keys, SignedDevice { device_keys_json, ..keys.sign_keys(1, 3..6) });
    }

    fn assert_signed(keys: &Keys, signed: SignedDevice) {
        let (user_id, device_id) = keys.population.name(signed.device);
        let key_name = format!("ed25519:{device_id}");
        let decode = |text: &Value| BASE64.decode(text.as_str().unwrap()).unwrap();
        let device_keys: Value =
            serde_json::from_str(signed.device_keys_json.as_ref().unwrap()).unwrap();
        let public = VerifyingKey::try_from(&decode(&device_keys["keys"][&key_name])[..]).unwrap();

        let one_time_keys = signed.one_time_keys.iter().map(|(_, json)| json);
        for json in one_time_keys.chain(&signed.device_keys_json) {
            let mut object: Value = serde_json::from_str(json).unwrap();
            let signatures = object.as_object_mut().unwrap().remove("signatures").unwrap();
            let signature = Signature::from_slice(&decode(&signatures[user_id][&key_name]));
            object.sort_all_objects();
            public.verify_strict(object.to_string().as_bytes(), &signature.unwrap()).unwrap();
        }
    }
}
