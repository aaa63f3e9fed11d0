//! Errors as Matrix spells them.

use axum::{
    http::StatusCode,
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use keywell_domain::Rejection;
use keywell_keys::{Error, HomeserverError};

use crate::{UpstreamError, response::json_response};

#[derive(Debug)]
pub struct MatrixError {
    pub status: StatusCode,
    errcode: &'static str,
    message: String,
    /// The homeserver's own error, which goes out as it came.
    verbatim: Option<Bytes>,
}

/// In the extensions of an error's response, for the log.
#[derive(Clone)]
pub struct Cause(pub String);

pub type Result<T, E = MatrixError> = std::result::Result<T, E>;

impl MatrixError {
    pub fn new(status: StatusCode, errcode: &'static str, message: impl ToString) -> Self {
        Self { status, errcode, message: message.to_string(), verbatim: None }
    }

    pub fn bad_request(errcode: &'static str, message: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, errcode, message)
    }

    pub fn too_large(message: impl ToString) -> Self {
        Self::new(StatusCode::PAYLOAD_TOO_LARGE, "M_TOO_LARGE", message)
    }

    pub fn body_too_slow() -> Self {
        let message = "The body didn't arrive in time (--client-timeout)";
        Self::new(StatusCode::REQUEST_TIMEOUT, "M_UNKNOWN", message)
    }

    pub fn unavailable(message: impl ToString) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "M_UNKNOWN", message)
    }

    pub fn unrecognized(status: StatusCode, message: impl ToString) -> Self {
        Self::new(status, "M_UNRECOGNIZED", message)
    }

    fn bad_gateway(message: impl ToString) -> Self {
        Self::new(StatusCode::BAD_GATEWAY, "M_UNKNOWN", message)
    }

    pub fn no_route_without(flag: &str) -> Self {
        Self::unrecognized(
            StatusCode::NOT_FOUND,
            format!("keywell has no such route without {flag}"),
        )
    }

    /// Blames the homeserver for a body that couldn't be read.
    pub fn in_an_answer(self) -> Self {
        Self::bad_gateway(format!("In the homeserver's answer: {}", self.message))
    }

    pub fn wrong_method() -> Self {
        Self::unrecognized(StatusCode::METHOD_NOT_ALLOWED, "This route takes another method")
    }
}

impl From<Error> for MatrixError {
    fn from(error: Error) -> Self {
        let (status, errcode) = match &error {
            Error::Rejected(rejection) => (
                StatusCode::BAD_REQUEST,
                match rejection {
                    Rejection::InvalidId(_) => "M_INVALID_PARAM",
                    Rejection::NotJson(_) => "M_NOT_JSON",
                    Rejection::Malformed(_) => "M_BAD_JSON",
                    Rejection::BadSignature { .. } => "M_INVALID_SIGNATURE",
                    Rejection::UnknownIdentity => "M_MISSING_PARAM",
                    Rejection::KeyConflict(_) => "M_UNKNOWN",
                    Rejection::TooLarge(_)
                    | Rejection::TooManyKeys { .. }
                    | Rejection::TooManyAlgorithms => "M_TOO_LARGE",
                },
            ),
            Error::Homeserver(HomeserverError::Refused(status @ 400.., body)) => {
                let status = StatusCode::from_u16(*status).unwrap_or(StatusCode::BAD_GATEWAY);
                return Self {
                    verbatim: Some(body.clone()),
                    ..Self::new(status, "M_UNKNOWN", error.to_string())
                };
            }
            Error::Homeserver(_) => (StatusCode::BAD_GATEWAY, "M_UNKNOWN"),
            Error::OutsideNamespace(_) => (StatusCode::FORBIDDEN, "M_FORBIDDEN"),
            Error::NotFound(_) => (StatusCode::NOT_FOUND, "M_NOT_FOUND"),
            _ => (StatusCode::SERVICE_UNAVAILABLE, "M_UNKNOWN"),
        };
        Self::new(status, errcode, error.to_string())
    }
}

impl From<UpstreamError> for MatrixError {
    fn from(error: UpstreamError) -> Self {
        if error.client_stalled { Self::body_too_slow() } else { Self::bad_gateway(error) }
    }
}

impl From<Rejection> for MatrixError {
    fn from(rejection: Rejection) -> Self {
        Error::from(rejection).into()
    }
}

impl From<serde_json::Error> for MatrixError {
    fn from(error: serde_json::Error) -> Self {
        match error.is_data() {
            true => {
                Self::bad_request("M_BAD_JSON", format!("The body has the wrong shape: {error}"))
            }
            false => Self::bad_request("M_NOT_JSON", format!("The body is not JSON: {error}")),
        }
    }
}

impl IntoResponse for MatrixError {
    fn into_response(self) -> Response {
        // Only at debug level: a client that repeats a mistake must not fill the log.
        tracing::debug!(status = %self.status, self.errcode, error = ?self.message, "refused");
        let body = serde_json::json!({ "errcode": self.errcode, "error": self.message });
        let json = json_response(self.verbatim.unwrap_or_else(|| body.to_string().into()));
        (self.status, axum::Extension(Cause(self.message)), json).into_response()
    }
}
