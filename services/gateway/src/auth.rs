//! Which token a request carries.

use std::{borrow::Cow, sync::Arc};

use axum::{
    extract::FromRequestParts,
    http::{StatusCode, header::AUTHORIZATION, request::Parts},
};
use keywell_registration::bearer;

use crate::{
    Gateway,
    error::{MatrixError, Result},
    query,
};

/// The token in the header or the query. If there are both, they must agree.
pub fn presented_token(request: &Parts) -> Result<Cow<'_, [u8]>> {
    let header = request.headers.get(AUTHORIZATION).and_then(|value| bearer(value.as_bytes()));
    match (header, query::parameter(&request.uri, "access_token")) {
        (Some(header), Some(query)) if header != query.as_bytes() => {
            Err(forbidden("The tokens in the header and in the query differ"))
        }
        (Some(header), _) => Ok(header.into()),
        (None, Some(query)) => Ok(query.into_owned().into_bytes().into()),
        (None, None) => Err(MatrixError::new(
            StatusCode::UNAUTHORIZED,
            "M_MISSING_TOKEN",
            "Send a token in the header `Authorization: Bearer <token>`",
        )),
    }
}

/// As a handler's argument, it lets only the homeserver through.
pub struct FromHomeserver(pub Arc<Gateway>);

impl FromRequestParts<Arc<Gateway>> for FromHomeserver {
    type Rejection = MatrixError;

    async fn from_request_parts(request: &mut Parts, gateway: &Arc<Gateway>) -> Result<Self> {
        match gateway.keys.registration().hs_token.matches(&presented_token(request)?) {
            true => Ok(Self(gateway.clone())),
            false => Err(forbidden("This route needs the registration's hs_token")),
        }
    }
}

pub fn unknown_token() -> MatrixError {
    let message = "This route needs the registration's as_token";
    MatrixError::new(StatusCode::UNAUTHORIZED, "M_UNKNOWN_TOKEN", message)
}

fn forbidden(message: &str) -> MatrixError {
    MatrixError::new(StatusCode::FORBIDDEN, "M_FORBIDDEN", message)
}
