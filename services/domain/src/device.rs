//! The name of a device.

use std::{borrow::Borrow, fmt, sync::Arc};

use crate::{FormatError, Limits, Rejection, limits::check_length};

/// A user ID and a device ID, joined by NUL, which no user ID holds. So two devices never share
/// a name, and a user's devices sort together.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct DeviceRef(Arc<str>);

impl DeviceRef {
    /// Checks both IDs.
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
        Self([user_id, device_id].join("\0").into())
    }

    /// The inverse of [`Self::as_str`].
    pub fn from_bytes(joined: &[u8]) -> Result<Self, FormatError> {
        match std::str::from_utf8(joined) {
            Ok(joined) if joined.contains('\0') => Ok(Self(joined.into())),
            _ => Err(FormatError::Damaged("a device name")),
        }
    }

    /// The joined form, which stores use as a key.
    #[inline]
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The user ID and the device ID.
    #[inline]
    pub fn ids(&self) -> (&str, &str) {
        self.0.split_once('\0').unwrap_or((&self.0, ""))
    }

    /// The user ID.
    pub fn user_id(&self) -> &str {
        self.ids().0
    }

    /// The device ID.
    pub fn device_id(&self) -> &str {
        self.ids().1
    }
}

impl Borrow<str> for DeviceRef {
    #[inline]
    fn borrow(&self) -> &str {
        &self.0
    }
}

/// Quoted and escaped, so that an ID can't forge a line of a log.
impl fmt::Debug for DeviceRef {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:?} of {:?}", self.device_id(), self.user_id())
    }
}
