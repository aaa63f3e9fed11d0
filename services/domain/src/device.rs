//! The name of a device.

use std::{
    borrow::Borrow,
    cmp::Ordering,
    fmt,
    hash::{Hash, Hasher},
    sync::Arc,
};

use arrayvec::ArrayString;

use crate::{FormatError, Limits, Rejection, limits::check_length};

/// A user ID and a device ID, joined by NUL, which no user ID holds. So two devices never share
/// a name, and a user's devices sort together.
#[derive(Clone, PartialEq, Eq)]
pub struct DeviceRef(Joined);

impl serde::Serialize for DeviceRef {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

impl<'de> serde::Deserialize<'de> for DeviceRef {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::from_bytes(<&str>::deserialize(deserializer)?.as_bytes())
            .map_err(serde::de::Error::custom)
    }
}

/// A usual name is held in place: behind a pointer, each use would wait for memory.
/// Its length picks the variant, so equal names have the same one.
#[derive(Clone, PartialEq, Eq)]
enum Joined {
    Short(ArrayString<SHORT_BYTES>),
    Long(Arc<str>),
}

/// With its length and the tag, one line of the CPU's cache.
const SHORT_BYTES: usize = 56;

impl DeviceRef {
    pub fn new(user_id: &str, device_id: &str, limits: &Limits) -> Result<Self, Rejection> {
        Self::check_user_id(user_id, limits)?;
        check_length("The device ID", device_id, limits.device_id_bytes, "--max-device-id-bytes")?;
        if device_id.is_empty() {
            return Err(Rejection::InvalidId("The device ID is empty".into()));
        }
        Ok(Self::stored(user_id, device_id))
    }

    /// Accepts historical user IDs too: any text but NUL between the `@` and the first colon.
    pub fn check_user_id(user_id: &str, limits: &Limits) -> Result<(), Rejection> {
        check_length("The user ID", user_id, limits.user_id_bytes, "--max-user-id-bytes")?;
        let has_server = user_id.split_once(':').is_some_and(|(_, server)| !server.is_empty());
        if user_id.starts_with('@') && has_server && !user_id.contains('\0') {
            return Ok(());
        }
        Err(Rejection::InvalidId(format!(
            "{user_id:?} is not a user ID of the form @localpart:server"
        )))
    }

    /// A name that was checked before it was stored.
    pub fn stored(user_id: &str, device_id: &str) -> Self {
        let (parts, mut short) = ([user_id, "\0", device_id], ArrayString::new());
        match parts.iter().try_for_each(|part| short.try_push_str(part)) {
            Ok(()) => Self(Joined::Short(short)),
            Err(_) => Self(Joined::Long(parts.concat().into())),
        }
    }

    /// The inverse of [`Self::as_str`].
    pub fn from_bytes(joined: &[u8]) -> Result<Self, FormatError> {
        let ids = std::str::from_utf8(joined).ok().and_then(|joined| joined.split_once('\0'));
        let (user_id, device_id) = ids.ok_or(FormatError::Damaged("a device name"))?;
        Ok(Self::stored(user_id, device_id))
    }

    /// The joined form, which stores use as a key.
    #[inline]
    pub fn as_str(&self) -> &str {
        match &self.0 {
            Joined::Short(joined) => joined,
            Joined::Long(joined) => joined,
        }
    }

    /// The memory that it holds beyond its own size.
    pub fn heap_bytes(&self) -> usize {
        match &self.0 {
            Joined::Short(_) => 0,
            Joined::Long(joined) => joined.len(),
        }
    }

    #[inline]
    pub fn ids(&self) -> (&str, &str) {
        self.as_str().split_once('\0').unwrap_or((self.as_str(), ""))
    }

    pub fn user_id(&self) -> &str {
        self.ids().0
    }

    pub fn device_id(&self) -> &str {
        self.ids().1
    }
}

impl Borrow<str> for DeviceRef {
    #[inline]
    fn borrow(&self) -> &str {
        self.as_str()
    }
}

impl AsRef<str> for DeviceRef {
    fn as_ref(&self) -> &str {
        self.as_str()
    }
}

impl PartialOrd for DeviceRef {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for DeviceRef {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        self.as_str().cmp(other.as_str())
    }
}

/// As its text, which `Borrow` demands.
impl Hash for DeviceRef {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.as_str().hash(state);
    }
}

/// Quoted and escaped, so that an ID can't forge a line of a log.
impl fmt::Debug for DeviceRef {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:?} of {:?}", self.device_id(), self.user_id())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeSet, HashSet};

    use super::*;

    #[test]
    fn a_name_of_any_length_acts_as_its_text() {
        let ids = Vec::from_iter((0..2 * SHORT_BYTES).map(|length| "D".repeat(length) + "é"));
        let names = Vec::from_iter(ids.iter().map(|id| DeviceRef::stored("@u:hs", id)));
        let hashed: HashSet<_> = names.iter().cloned().collect();
        let sorted: BTreeSet<_> = names.iter().cloned().collect();
        assert!(sorted.iter().is_sorted_by_key(DeviceRef::as_str));
        for (name, id) in names.iter().zip(&ids) {
            let text = format!("@u:hs\0{id}");
            assert_eq!(name.ids(), ("@u:hs", id.as_str()));
            assert_eq!([hashed.get(&*text), sorted.get(&*text)], [Some(name); 2]);
            assert_eq!(DeviceRef::from_bytes(text.as_bytes()).as_ref(), Ok(name));
        }
    }
}
