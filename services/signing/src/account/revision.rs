//! The two texts of the proposal.

use keywell_keys::Result;
use keywell_proto::v1::SignatureForm;

use super::id::Form;
use crate::malformed;

/// Which text of MSC4243 a replica follows. Either reads all that the other stores.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Revision {
    /// Commit fcd5855a8 of the proposal.
    Original,
    /// Commit bb025dc87.
    January2026,
}

impl Revision {
    /// As `--account-key-revision` spells them, in the order of the variants.
    pub const NAMES: [(&str, Self); 2] =
        [("original", Self::Original), ("2026-01", Self::January2026)];

    pub(super) fn usual_form(self) -> Form {
        match self {
            Self::Original => Form::UnderDomain,
            Self::January2026 => Form::UnderKey,
        }
    }

    pub(super) fn form(self, asked: i32) -> Result<Form> {
        match asked.try_into().map_err(|_| malformed("`form` is unknown"))? {
            SignatureForm::Unspecified => Ok(self.usual_form()),
            SignatureForm::UnderKey => Ok(Form::UnderKey),
            SignatureForm::UnderDomain => Ok(Form::UnderDomain),
        }
    }
}
