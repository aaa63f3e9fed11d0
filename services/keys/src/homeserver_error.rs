//! Why a call to the homeserver failed.

use bytes::Bytes;
use keywell_domain::Plain;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum HomeserverError {
    /// Its status and body, which an HTTP client gets as they are.
    #[error("The homeserver answered {0}: {body:?}", body = start_of(.1))]
    Refused(u16, Bytes),
    /// No answer, or none that could be read.
    #[error("{0}")]
    Unreachable(String),
    #[error("The homeserver's answer has over {0} bytes")]
    TooLarge(usize),
}

impl HomeserverError {
    pub fn is_temporary(&self) -> bool {
        !matches!(self, Self::Refused(400..=428, _) | Self::TooLarge(_))
    }

    /// `None` unless the homeserver itself refused, and not a proxy before it.
    pub fn errcode(&self) -> Option<String> {
        let Self::Refused(_, body) = self else { return None };
        let Plain(error) = serde_json::from_slice(body).ok()?;
        error["errcode"].as_str().map(String::from)
    }

    /// As an appservice is told of a user that it has not registered.
    pub(crate) fn is_unknown_user(&self) -> bool {
        matches!(self, Self::Refused(403, _))
            && self.errcode().is_some_and(|it| it == "M_FORBIDDEN")
    }

    pub(crate) fn is_unknown_device(&self) -> bool {
        self.errcode().is_some_and(|errcode| errcode == "M_UNKNOWN_DEVICE")
    }
}

fn start_of(body: &[u8]) -> String {
    String::from_utf8_lossy(&body[..body.len().min(300)]).into_owned()
}
