//! Tells traces of to-device messages on their way.

use keywell_keys::{EventKind, Tracer};

use crate::json::{body::Body, mentions::Envelope, pieces::Kind};

/// `step` says what has just happened to them.
pub fn messages<'a>(tracer: &Tracer, step: &str, messages: impl IntoIterator<Item = &'a [u8]>) {
    for message in messages.into_iter().take_while(|_| tracer.is_on()) {
        let Envelope { to_user_id, to_device_id, sender, kind } = Envelope::of(message);
        tracer.note((&to_user_id, &to_device_id), EventKind::Message, || {
            format!("{step}: {kind} from {sender}")
        });
    }
}

/// The same for those in a transaction.
pub fn transaction(tracer: &Tracer, step: &str, json: &[u8]) {
    if let Some(Ok(body)) = tracer.is_on().then(|| Body::parse(json)) {
        messages(tracer, step, body.all_of(Kind::ToDevice).iter().map(|it| it.get().as_bytes()));
    }
}
