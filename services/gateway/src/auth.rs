//! Which token a request carries.

use std::{borrow::Cow, sync::Arc};

use axum::{
    extract::FromRequestParts,
    http::{StatusCode, Uri, header::AUTHORIZATION, request::Parts},
};
use keywell_registration::{Token, bearer};

use crate::{
    Gateway,
    error::{MatrixError, Result},
    query,
};

/// The token in the header or the query. If there are both, they must agree.
pub fn presented_token(request: &Parts) -> Result<Cow<'_, [u8]>> {
    let header = request.headers.get(AUTHORIZATION).and_then(|value| bearer(value.as_bytes()));
    match (header, query::parameter(&request.uri, "access_token")) {
        (Some(header), Some(query))
            if header != query.as_bytes() && !is_unescaped_in(&request.uri, header) =>
        {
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

/// Tuwunel and continuwuity paste the token into the URL as it is, so a `#` also ends it.
fn is_unescaped_in(uri: &Uri, token: &[u8]) -> bool {
    let token = String::from_utf8_lossy(token);
    let pasted = format!("access_token={}", token.split('#').next().unwrap_or_default());
    uri.query().is_some_and(|query| query.ends_with(&pasted))
}

/// Whether a token is anywhere that a homeserver would look for one.
pub fn carries_token(request: &Parts, token: &Token) -> bool {
    let mut in_headers =
        request.headers.get_all(AUTHORIZATION).iter().filter_map(|value| bearer(value.as_bytes()));
    // Synapse splits a query at `;` too.
    let mut pairs = request
        .uri
        .query()
        .unwrap_or_default()
        .split(';')
        .flat_map(|part| form_urlencoded::parse(part.as_bytes()));
    in_headers.any(|it| token.matches(it))
        || pairs.any(|(name, it)| name == "access_token" && token.matches(it.as_bytes()))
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
