//! Errors as gRPC spells them.

use keywell_domain::Rejection;
use keywell_keys::Error;
use keywell_proto::v1::{self, ErrorCode};
use tonic::{Code, Status};

/// Clients drop a status whose headers pass 8 KiB, and a byte may take three there.
const MAX_MESSAGE_BYTES: usize = 2048;

fn codes(error: &Error) -> (ErrorCode, Code) {
    match error {
        Error::Rejected(rejection) => match rejection {
            Rejection::InvalidId(_)
            | Rejection::NotJson(_)
            | Rejection::Malformed(_)
            | Rejection::TooLarge(_) => (ErrorCode::Invalid, Code::InvalidArgument),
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
        _ => (ErrorCode::Unavailable, Code::Unavailable),
    }
}

pub fn status(error: impl Into<Error>) -> Status {
    let error = error.into();
    Status::new(codes(&error).1, abridged(error.to_string()))
}

/// The failure of one device, or other item, in a batch.
pub fn device_error(error: &Error) -> v1::Error {
    v1::Error { code: codes(error).0.into(), message: abridged(error.to_string()) }
}

/// Cuts the middle out of a message that quotes a long input, which a batch may repeat.
pub fn abridged(message: String) -> String {
    if message.len() <= MAX_MESSAGE_BYTES {
        return message;
    }
    let kept = MAX_MESSAGE_BYTES / 2 - 2;
    let boundary = |near| (near..).find(|at| message.is_char_boundary(*at)).unwrap_or(near);
    format!("{}…{}", &message[..boundary(kept - 3)], &message[boundary(message.len() - kept)..])
}
