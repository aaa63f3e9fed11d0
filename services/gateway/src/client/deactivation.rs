//! A deactivation with `erase` erases the user here too.

use axum::{body::Body, extract::Request, http::header::CONTENT_LENGTH};
use keywell_domain::Plain;

use crate::{Gateway, error::Result};

impl Gateway {
    /// Says whether a deactivation asks for it, and gives the request back.
    pub(super) async fn asks_for_erasure(&self, request: Request) -> Result<(bool, Request)> {
        let (mut parts, body) = request.into_parts();
        let (bytes, _reserved) = self.read_bytes(body).await?;
        let erases = serde_json::from_slice(&bytes).is_ok_and(|Plain(body)| body["erase"] == true);
        parts.headers.remove(CONTENT_LENGTH);
        Ok((erases, Request::from_parts(parts, Body::from(bytes))))
    }

    /// Once the homeserver has agreed.
    pub(super) async fn erase(&self, user_id: &str) -> Result<()> {
        let erased = self.eraser.erase(vec![user_id.into()]).await;
        let Some(error) = erased.map_or_else(Some, |mut erased| erased.swap_remove(0).failure)
        else {
            tracing::info!("erased a user who was deactivated");
            return Ok(());
        };
        tracing::error!(?user_id, %error, "a user is deactivated, but not erased: run `keywell user erase`");
        let problem = format!("The user is deactivated, but keywell couldn't erase them: {error}");
        Err(keywell_keys::Error::Unavailable(problem).into())
    }
}
