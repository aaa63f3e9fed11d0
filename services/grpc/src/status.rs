//! Errors as gRPC spells them.

use keywell_domain::Rejection;
use keywell_proto::v1::{self, ErrorCode};
use keywell_service::Error;
use tonic::{Code, Status};

fn codes(error: &Error) -> (ErrorCode, Code) {
    match error {
        Error::Rejected(rejection) => match rejection {
            Rejection::InvalidId(_) | Rejection::Malformed(_) | Rejection::TooLarge(_) => {
                (ErrorCode::Invalid, Code::InvalidArgument)
            }
            Rejection::BadSignature { .. } => (ErrorCode::BadSignature, Code::InvalidArgument),
            Rejection::UnknownIdentity => (ErrorCode::UnknownIdentity, Code::FailedPrecondition),
            Rejection::KeyConflict(_) => (ErrorCode::KeyConflict, Code::AlreadyExists),
            Rejection::TooManyKeys { .. } | Rejection::TooManyAlgorithms => {
                (ErrorCode::TooManyKeys, Code::ResourceExhausted)
            }
        },
        Error::OutsideNamespace(_) => (ErrorCode::Forbidden, Code::PermissionDenied),
        Error::NotFound(_) => (ErrorCode::Invalid, Code::NotFound),
        Error::Homeserver(error) if !error.is_temporary() => {
            (ErrorCode::HomeserverRefused, Code::FailedPrecondition)
        }
        Error::Homeserver(_)
        | Error::Store(_)
        | Error::Damaged(_)
        | Error::BacklogFull(_)
        | Error::Unavailable(_)
        | Error::Overloaded
        | Error::TimedOut
        | Error::EpochBehind(_) => (ErrorCode::Unavailable, Code::Unavailable),
    }
}

/// The failure of a whole call.
pub fn status(error: impl Into<Error>) -> Status {
    let error = error.into();
    Status::new(codes(&error).1, error.to_string())
}

/// The failure of one device, or other item, in a batch.
pub fn device_error(error: &Error) -> v1::Error {
    v1::Error { code: codes(error).0.into(), message: error.to_string() }
}
