//! A bridge worker's client for keywell.
//!
//! Each call of [`Client`] is sent again exactly when that is safe. [`Client::watch_counts`] and
//! [`Client::receive_messages`] follow one [`Shard`] of the users through restarts of either side.

#![warn(missing_docs)]

mod calls;
mod counts;
mod cursor;
mod error;
mod messages;
mod retry;
mod shard;
mod spread;

use std::time::Duration;

pub use keywell_proto::v1;
pub use tonic::Code;
use tonic::{
    Request,
    metadata::AsciiMetadataValue,
    transport::{Channel, Uri},
};

pub use self::{
    cursor::{CursorFile, CursorStore},
    error::{BoxError, Error},
    retry::resending_unsent,
    shard::Shard,
};

/// A connection to keywell. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Client {
    channel: Channel,
    /// For its own calls, which can be sent again if they meet an address that is gone.
    spread: Channel,
    bearer: AsciiMetadataValue,
    patience: Duration,
}

impl Client {
    /// For `http://HOST:PORT`, with keywell's gRPC token. Calls are spread over all of the host's
    /// addresses. It connects when first used, and must be made inside a Tokio runtime.
    pub fn new(url: &str, token: &str) -> Result<Self, Error> {
        let url = url.parse::<Uri>().ok().filter(|_| url.starts_with("http://"));
        let url = url.ok_or(Error::Argument(
            "the URL must be http://HOST:PORT; for TLS, use Client::with_channel",
        ))?;
        let client = Self::with_channel(spread::endpoint(url.clone()).connect_lazy(), token)?;
        Ok(Self { spread: spread::channel(url, spread::addresses), ..client })
    }

    /// On a channel of your own, such as one with TLS. Give it keep-alive pings, and for more
    /// than one shard an `initial_connection_window_size` of over 4 MiB for each.
    pub fn with_channel(channel: Channel, token: &str) -> Result<Self, Error> {
        let bearer = AsciiMetadataValue::try_from(format!("Bearer {token}"));
        let mut bearer =
            bearer.map_err(|_| Error::Argument("the token has a control character"))?;
        bearer.set_sensitive(true);
        Ok(Self { spread: channel.clone(), channel, bearer, patience: Duration::from_secs(60) })
    }

    /// How long a call may take with all its attempts, instead of a minute.
    pub fn with_patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// A request with the token, for the generated clients of other services.
    pub fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        request.metadata_mut().insert("authorization", self.bearer.clone());
        request
    }

    /// A connection to one replica, for the same. See also [`resending_unsent`].
    pub fn channel(&self) -> Channel {
        self.channel.clone()
    }
}
