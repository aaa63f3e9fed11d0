//! An event's `unsigned`. Synapse throws most of it away on receipt, and only the rest counts
//! toward the event's limits.

use keywell_keys::Result;

use crate::{
    json::{self, Numbers, Object, Spelt},
    malformed,
};

const KEPT_OF_A_MEMBER: [&str; 2] = ["invite_room_state", "knock_room_state"];

#[derive(Default)]
pub struct Unsigned {
    pub counted: Object,
    /// The other members as they were spelt, with a comma after each.
    ignored: String,
}

impl Unsigned {
    pub fn read(unsigned: Spelt<'_>, is_member_event: bool, numbers: Numbers) -> Result<Self> {
        let members = unsigned.members().map_err(|_| malformed("`unsigned` is not an object"))?;
        let counts = |name: &str| is_member_event && KEPT_OF_A_MEMBER.contains(&name);
        let mut read = Self::default();
        for (name, value) in members {
            if !name.string().is_some_and(|name| counts(&name)) {
                read.ignored.extend([name.text, ":", value.text, ","]);
            }
        }
        for (name, value) in unsigned.select(counts)? {
            if value.is_null() {
                read.ignored.extend(["\"", &name, "\":null,"]);
            } else if value.text.starts_with('[') {
                read.counted.insert(name, value.canonical(numbers)?);
            } else {
                return Err(malformed(format_args!("`unsigned.{name}` is not a list")));
            }
        }
        Ok(read)
    }

    pub fn to_text(&self) -> Result<String> {
        Ok(match self.counted.is_empty() {
            true => format!("{{{}}}", self.ignored.trim_end_matches(',')),
            false => format!("{{{}{}", self.ignored, &json::to_text(&self.counted)?[1..]),
        })
    }
}
