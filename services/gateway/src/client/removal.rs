//! Routes that delete devices. Their keys are purged once the homeserver has agreed.

use std::sync::Arc;

use axum::{
    body::Body,
    extract::Request,
    http::{Method, header::CONTENT_LENGTH},
    response::Response,
};
use keywell_domain::DeviceRef;
use percent_encoding::percent_decode_str;
use serde::Deserialize;

use super::caller::Caller;
use crate::{
    Gateway,
    error::{MatrixError, Result},
};

/// Each repeats the user ID, so millions of short device IDs must not be named together.
const DELETIONS_AT_ONCE: usize = 2048;

pub enum Removal {
    OwnDevice,
    Devices(Vec<String>),
    DevicesInBody,
    AllDevices,
    Account { erases: bool },
}

impl Removal {
    pub fn of(method: &Method, route: &str) -> Option<Self> {
        match (method, route) {
            (&Method::POST, "logout") => Some(Self::OwnDevice),
            (&Method::POST, "logout/all") => Some(Self::AllDevices),
            (&Method::POST, "account/deactivate") => Some(Self::Account { erases: false }),
            (&Method::POST, "delete_devices") => Some(Self::DevicesInBody),
            (&Method::DELETE, _) => {
                let id = route.strip_prefix("devices/").filter(|id| !id.contains('/'))?;
                Some(Self::Devices(vec![percent_decode_str(id).decode_utf8().ok()?.into()]))
            }
            _ => None,
        }
    }

    pub async fn run(mut self, gateway: Arc<Gateway>, request: Request) -> Result<Response> {
        #[derive(Deserialize)]
        struct Named {
            devices: Vec<String>,
        }
        gateway.homeserver()?;
        let (mut parts, mut body) = request.into_parts();
        // First, because the token may not outlive the request.
        let caller = match Caller::of(&gateway, &parts).await {
            Ok(caller) if caller.is_exclusive(&gateway) => caller,
            // A locked account may log out, though it may not ask who it is.
            Err(error) if !matches!(error.status.as_u16(), 401 | 403) => return Err(error),
            _ => return gateway.pass_to_homeserver(Request::from_parts(parts, body)).await,
        };
        if let Self::DevicesInBody = self {
            let json = gateway.read_json(body).await?;
            self = Self::Devices(
                serde_json::from_str(json.text()).map_or(Vec::new(), |named: Named| named.devices),
            );
            body = Body::from(json.text().to_owned());
            parts.headers.remove(CONTENT_LENGTH);
        }
        let mut request = Request::from_parts(parts, body);
        if let Self::Account { erases } = &mut self {
            (*erases, request) = gateway.asks_for_erasure(request).await?;
        }
        // In a task, so that a client that hangs up can't stop it between the two deletions.
        let both = tokio::spawn(async move {
            let answer = gateway.pass_to_homeserver(request).await;
            let is_settled = match answer.as_ref().map(Response::status).ok() {
                Some(status)
                    if status.is_success() && matches!(self, Self::Account { erases: true }) =>
                {
                    gateway.callers.forget_all();
                    return gateway.erase(&caller.user_id).await.and(answer);
                }
                Some(status) if status.is_success() => self.purge(&gateway, &caller).await.is_ok(),
                Some(status) => status.is_client_error(),
                None => false,
            };
            if !is_settled {
                gateway.keys.homeserver_sync().suspect_deleted_devices(&caller.user_id);
            }
            answer
        });
        both.await.map_err(|_| MatrixError::unavailable("keywell is shutting down"))?
    }

    async fn purge(self, gateway: &Gateway, caller: &Caller) -> keywell_keys::Result<u32> {
        gateway.callers.forget_all();
        let mut ids = match self {
            Self::AllDevices | Self::Account { .. } => {
                return gateway
                    .keys
                    .delete_user(&caller.user_id, keywell_keys::Deleter::Homeserver)
                    .await;
            }
            Self::OwnDevice => caller.device_id.iter().cloned().collect(),
            Self::Devices(ids) => ids,
            Self::DevicesInBody => Vec::new(),
        };
        ids.sort_unstable();
        ids.dedup();
        let mut deleted = 0;
        for ids in ids.chunks(DELETIONS_AT_ONCE) {
            let named = |id: &String| DeviceRef::new(&caller.user_id, id, gateway.keys.limits());
            let devices = Vec::from_iter(ids.iter().flat_map(named));
            deleted += gateway.keys.delete_devices(&devices).await?;
        }
        Ok(deleted)
    }
}
