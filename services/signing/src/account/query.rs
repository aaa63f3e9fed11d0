//! Answers other servers' `/query/accounts`.

use std::collections::BTreeMap;

use keywell_domain::Plain;
use keywell_keys::Result;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Revision, erasure::Poll, id::KeyUser, own::OwnKey};
use crate::{Signing, for_each, json::to_text, malformed};

const PATHS: [&str; 3] = [
    "/_matrix/federation/v1/query/accounts",
    "/_matrix/federation/v1/query/org.matrix.12.4243.accounts",
    "/_matrix/federation/unstable/org.matrix.msc4243/query/accounts",
];

#[derive(Deserialize)]
struct Query {
    account_keys: Option<Vec<String>>,
    erasure: Option<Plain>,
}

#[derive(Serialize)]
struct Answer {
    account_keys: BTreeMap<String, Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    erasure: Option<Value>,
}

fn parse(body: &str, revision: Revision) -> Result<(Vec<String>, Option<Poll>)> {
    let Query { account_keys, erasure } = serde_json::from_str(body).map_err(malformed)?;
    let poll = erasure
        .filter(|_| revision != Revision::Original)
        .map(|it| Poll::read(&it.0))
        .transpose()?;
    if account_keys.is_none() && poll.is_none() {
        return Err(malformed(
            "A query needs `account_keys`, or `erasure` with --account-key-revision 2026-01",
        ));
    }
    Ok((account_keys.unwrap_or_default(), poll))
}

impl Signing {
    /// The routes that [`Self::answer_query`] is for.
    pub fn query_paths(&self) -> &'static [&'static str] {
        if self.revision == Revision::Original { &PATHS[..2] } else { &PATHS }
    }

    /// Answers the body of a `/query/accounts`. If the store fails so does all of it: `M_UNKNOWN`
    /// would make other servers stop asking.
    pub async fn answer_query(&self, body: &str) -> Result<String> {
        let (mut keys, poll) = parse(body, self.revision)?;
        let (_call, mut erasure) = (self.admit(keys.len())?, None);
        if let Some(poll) = poll {
            let erased = self.erased_since(poll).await?;
            erasure = Some(json!({"id": erased.last_id, "has_more": erased.has_more}));
            keys.extend(erased.keys);
        }
        let entries =
            for_each(keys, |key| async move { self.entry(&key).await.map(|it| (key, it)) });
        let account_keys = entries.await.into_iter().collect::<Result<_>>()?;
        to_text(&Answer { account_keys, erasure })
    }

    async fn entry(&self, key: &str) -> Result<Value> {
        if let Some(user) = KeyUser::new(key, self.registration.server_name())
            && let Some(OwnKey::Held { entry, .. } | OwnKey::Erased { erased_entry: entry }) =
                self.own_key(&user).await?
        {
            return Ok(user.in_form(entry, self.revision.usual_form()));
        }
        Ok(json!({"errcode": "M_UNKNOWN"}))
    }
}
