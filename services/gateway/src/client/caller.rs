//! Whom a client's request speaks for.

use std::time::Duration;

use axum::http::{Method, request::Parts};
use keywell_domain::DeviceRef;
use keywell_registration::{Ownership, Token};
use moka::sync::Cache;
use serde::Deserialize;

use crate::{
    Gateway, auth,
    error::{MatrixError, Result},
    query,
};

/// So long may a token that was revoked elsewhere still top up its own device.
const REMEMBERED_FOR: Duration = Duration::from_secs(30);
const REMEMBERED_BYTES: u64 = 16 << 20;
const ENTRY_OVERHEAD_BYTES: usize = 256;

#[derive(Clone, Deserialize)]
struct Owner {
    user_id: String,
    device_id: Option<String>,
}

/// The owners of tokens that the homeserver vouched for lately.
pub struct Callers(Cache<Vec<u8>, Owner>);

impl Callers {
    pub fn new() -> Self {
        let weigh = |token: &Vec<u8>, owner: &Owner| {
            let ids = owner.user_id.len() + owner.device_id.as_ref().map_or(0, String::len);
            u32::try_from(token.len() + ids + ENTRY_OVERHEAD_BYTES).unwrap_or(u32::MAX)
        };
        Self(
            Cache::builder()
                .max_capacity(REMEMBERED_BYTES)
                .weigher(weigh)
                .time_to_live(REMEMBERED_FOR)
                .build(),
        )
    }

    /// Removals are rare, and may revoke any number of tokens.
    pub fn forget_all(&self) {
        self.0.invalidate_all();
    }
}

pub struct Caller {
    pub user_id: String,
    pub device_id: Option<String>,
    /// `None` for the `as_token`.
    pub own_token: Option<Token>,
}

impl Caller {
    /// Only the `as_token` may name a user or a device. Any other token is whose the homeserver says.
    pub async fn of(gateway: &Gateway, request: &Parts) -> Result<Self> {
        let (registration, presented) =
            (gateway.keys.registration(), auth::presented_token(request)?);
        if registration.as_token.matches(&presented) {
            let user_id = query::parameter(&request.uri, "user_id");
            return Ok(Self {
                user_id: user_id.map_or_else(|| registration.sender.clone(), Into::into),
                device_id: query::device_id(&request.uri).map(Into::into),
                own_token: None,
            });
        }
        let token = std::str::from_utf8(&presented).ok().and_then(|text| Token::new(text).ok());
        let (token, homeserver) =
            token.zip(gateway.homeserver.as_ref()).ok_or_else(auth::unknown_token)?;
        let Owner { user_id, device_id } = match gateway.callers.0.get(&*presented) {
            Some(owner) => owner,
            None => {
                let whoami =
                    homeserver.call((Method::GET, "account/whoami"), Some(&token), String::new());
                let owner: Owner = whoami.await.map_err(keywell_keys::Error::from)?;
                gateway.callers.0.insert(presented.into_owned(), owner.clone());
                owner
            }
        };
        Ok(Self { user_id, device_id, own_token: Some(token) })
    }

    /// Whether the homeserver asks keywell for this user's keys.
    pub fn is_exclusive(&self, gateway: &Gateway) -> bool {
        gateway.keys.registration().ownership(&self.user_id) == Ownership::Exclusive
    }

    pub fn device(&self, gateway: &Gateway) -> Result<DeviceRef> {
        let problem = "This needs a device: add ?device_id= to the as_token";
        let missing = || MatrixError::bad_request("M_MISSING_PARAM", problem);
        let device_id = self.device_id.as_ref().ok_or_else(missing)?;
        Ok(DeviceRef::new(&self.user_id, device_id, gateway.keys.limits())?)
    }
}
