//! Signs events, alone or as one side of an exchange.

use std::collections::BTreeSet;

use keywell_keys::{Error, Result};
use keywell_proto::v1;

use super::{
    Revision, VERSION,
    id::{Form, KeyUser},
    put_back::levels_before,
    verify::{AUTHORISER, signers},
};
use crate::{
    Call, Signing, event::Event, event_result, for_each, for_each_once, malformed, sealer::Sealer,
};

/// An event, whose key it must be signed with, and whose too if that is held here.
struct Draft {
    event: Event,
    signer: KeyUser,
    others: Vec<KeyUser>,
}

/// A call fails whole, or has a result for each event.
type Signed = Result<Vec<v1::EventResult>>;

fn parse(text: &str) -> Result<Event> {
    Event::to_sign(text, VERSION)
}

impl Signing {
    pub(super) async fn sign_as_senders(&self, events: Vec<String>, form: i32) -> Signed {
        let (form, call) = (self.revision.form(form)?, self.admit(events.len())?);
        let draft = |text: String| {
            let event = parse(&text)?;
            let mut others = signers(&event)?;
            let before = levels_before(&event, &text);
            Ok((Draft { signer: others.remove(0), event, others }, before))
        };
        let drafts = for_each(call.compute(events, draft).await?, |draft: Result<_>| async move {
            let (mut draft, before): (Draft, _) = draft?;
            self.put_keys_back(&mut draft.event, &before).await.map(|()| draft)
        })
        .await;
        self.sign(&call, drafts, form).await
    }

    pub(super) async fn co_sign(&self, events: Vec<String>, form: i32) -> Signed {
        let form = self.revision.form(form)?;
        let (call, revision) = (self.admit(events.len())?, self.revision);
        let parse = move |text: String| {
            let event = parse(&text)?;
            let sender = KeyUser::at(&event.object, &["sender"])?;
            if event.membership() == Some("join") {
                sender.check(&event.object, &event.signed_text()?, revision)?;
            }
            Ok(event)
        };
        let (events, sealer) = (call.compute(events, parse).await?, &Sealer::new(self));
        let drafts = for_each(events, |event: Result<Event>| async move {
            self.draft_as_receiver(event?, sealer).await
        })
        .await;
        self.sign(&call, drafts, form).await
    }

    async fn draft_as_receiver(&self, mut event: Event, sealer: &Sealer) -> Result<Draft> {
        let signer = match (event.membership(), event.text(&["state_key"])) {
            (Some("join"), _) => KeyUser::at(&event.object, &AUTHORISER)?,
            (Some("invite" | "ban"), Some(target)) => match KeyUser::parse(target) {
                Some(user) if self.own_key(&user).await?.is_some() => user,
                _ => {
                    let user = self.current_key(target, None, sealer).await?;
                    event.object.insert("state_key".into(), user.to_string().into());
                    event.object.remove("signatures");
                    user
                }
            },
            _ => return Err(malformed("Only an invite, a ban or a restricted join is co-signed")),
        };
        // Whatever its domain, since a signature is good in either form, and one form has none.
        if signer.key == KeyUser::at(&event.object, &["sender"])?.key {
            return Err(malformed("A sender's own signature is no co-signature"));
        }
        Ok(Draft { event, signer, others: Vec::new() })
    }

    pub(super) async fn complete(&self, exchanges: Vec<v1::Exchange>, form: i32) -> Signed {
        let form = self.revision.form(form)?;
        let (call, revision) = (self.admit(exchanges.len())?, self.revision);
        let check = move |exchange| check_exchange(exchange, revision, form);
        self.sign(&call, call.compute(exchanges, check).await?, form).await
    }

    async fn sign(&self, call: &Call, drafts: Vec<Result<Draft>>, form: Form) -> Signed {
        let sealer = &Sealer::new(self);
        let users = drafts.iter().flatten().flat_map(|it| it.others.iter().chain([&it.signer]));
        let users = BTreeSet::from_iter(users.cloned());
        let keys =
            for_each_once(users, |user| async move { self.private_key(&user, sealer).await }).await;
        let sign = move |draft: Result<Draft>| {
            let Draft { mut event, signer, others } = draft?;
            event.hash()?;
            let signed_text = event.signed_text()?;
            for user in others.iter().chain([&signer]) {
                match keys[user].as_ref().map_err(Error::clone)? {
                    Some(key) => user.sign(&mut event.object, key, &signed_text, form)?,
                    None if *user == signer => {
                        return Err(Error::NotFound(format!(
                            "keywell doesn't hold the key of {user}"
                        )));
                    }
                    None => {}
                }
            }
            event.into_signed(&signed_text)
        };
        call.compute(drafts, move |draft| event_result(sign(draft))).await
    }
}

/// Without this, the receiver could get the sender's signature on any event that it liked.
fn check_exchange(exchange: v1::Exchange, revision: Revision, form: Form) -> Result<Draft> {
    let (mut sent, returned) = (parse(&exchange.sent_json)?, parse(&exchange.returned_json)?);
    let target = KeyUser::at(&returned.object, &["state_key"])?;
    if !matches!(sent.membership(), Some("invite" | "ban")) {
        return Err(malformed("Only an invite or a ban is exchanged"));
    }
    // A name can look like a key, so only the domain can be held to.
    if sent
        .text(&["state_key"])
        .and_then(|asked| asked.split_once(':'))
        .is_some_and(|(_, domain)| domain == target.domain)
    {
        sent.object.insert("state_key".into(), target.to_string().into());
    }
    sent.object.remove("signatures");
    sent.hash()?;
    let names = sent.object.keys().chain(returned.object.keys());
    let signed = names.filter(|name| *name != "signatures");
    // The hash last, since any other change makes it differ too.
    let differs = |name: &&String| sent.object.get(*name) != returned.object.get(*name);
    if let Some(name) = signed.filter(differs).min_by_key(|name| *name == "hashes") {
        return Err(malformed(format_args!("The receiver changed {name:?}")));
    }
    target.check(&returned.object, &returned.signed_text()?, revision)?;
    sent.object
        .insert("signatures".into(), target.signatures_in(&returned.object, revision, form).into());
    Ok(Draft { signer: KeyUser::at(&sent.object, &["sender"])?, event: sent, others: Vec::new() })
}
