//! Reads a domain's answer to `/query/accounts`.

use std::collections::{BTreeMap, BTreeSet};

use keywell_keys::Result;

use super::{Revision, class::Class, id::KeyUser};
use crate::{
    MAX_BATCH,
    json::{self, Object, Spelt},
    malformed,
};

const MAX_ENTRY_BYTES: usize = 8 << 10;
const ERASED: &str = "M_ERASED";

/// What an entry says of a key.
pub struct Said {
    /// Unknown if it says nothing.
    pub class: Class,
    pub problem: String,
}

/// By key: the text of each entry that was asked for, and in the later text of each erasure. It
/// stops one beyond the most erasures that a call may have. None if the answer can't be read.
pub fn wanted_entries(
    answer: &str,
    asked: &[String],
    revision: Revision,
) -> Option<BTreeMap<String, String>> {
    let (asked, mut entries, mut others) = (BTreeSet::from_iter(asked), BTreeMap::new(), 0);
    for (key, entry) in Spelt::new(answer).ok()?.member("account_keys")?.members().ok()? {
        let Some(key) = key.string() else { continue };
        if !asked.contains(&key) {
            if revision == Revision::Original || !is_erasure(entry) || others > MAX_BATCH {
                continue;
            }
            others += 1;
        }
        entries.insert(key, entry.text.to_owned());
    }
    Some(entries)
}

fn is_erasure(entry: Spelt<'_>) -> bool {
    entry.member("errcode").and_then(Spelt::string).as_deref() == Some(ERASED)
}

pub fn read(user: &KeyUser, entry: Option<&str>, revision: Revision) -> Said {
    let said = |class: Result<Class>, otherwise| match class {
        Ok(class) => Said { class, problem: String::new() },
        Err(problem) => Said { class: otherwise, problem: problem.to_string() },
    };
    match entry.and_then(|entry| Spelt::new(entry).ok()) {
        None => said(
            Err(malformed("There is no readable answer, or it has no entry for the key")),
            Class::Unknown,
        ),
        Some(entry) if revision != Revision::Original && is_erasure(entry) => {
            said(signed(user, entry, revision).map(|_| Class::Erased), Class::Unverified)
        }
        Some(entry) if entry.member("errcode").is_some() => {
            said(Ok(Class::Unverified), Class::Unverified)
        }
        Some(entry) => {
            said(signed(user, entry, revision).and_then(|it| name(user, &it)), Class::Unknown)
        }
    }
}

fn signed(user: &KeyUser, entry: Spelt<'_>, revision: Revision) -> Result<Object> {
    if entry.text.len() > MAX_ENTRY_BYTES {
        return Err(malformed("Its entry has over 8 KiB"));
    }
    let entry = entry.select_canonical(|name| name != "unsigned")?;
    if json::text(&entry, &["domain"]) != Some(&user.domain) {
        return Err(malformed("Its entry is for another domain"));
    }
    user.check(&entry, &json::signed_text(&entry)?, revision)?;
    Ok(entry)
}

fn name(user: &KeyUser, entry: &Object) -> Result<Class> {
    let fits = |name: &&str| {
        !name.is_empty() && !name.contains([':', '\0']) && name.len() + user.domain.len() <= 253
    };
    let name = json::text(entry, &["account_name"]).filter(fits);
    Ok(Class::Verified(name.ok_or_else(|| malformed("Its entry has no valid name"))?.into()))
}
