//! One input, as each text that an operator writes: a registration, tokens, master keys and a URL.

use axum::http::HeaderValue;
use keywell_gateway::BaseUrl;
use keywell_registration::{Ownership, Registration, Token, bearer};
use keywell_signing::MasterKeys;

use crate::server::unescaped;

pub fn run(data: &[u8]) -> bool {
    let Ok(text) = keywell_files::text_file::decode(&unescaped(data)) else { return false };
    let accepted = [
        Registration::parse(&text, "hs").inspect(check_registration).is_ok(),
        Token::from_lines(&text).inspect(check_token).is_ok(),
        MasterKeys::parse(&text).inspect(|keys| assert_eq!(keys.first_id().len(), 12)).is_ok(),
        text.parse::<BaseUrl>()
            .inspect(|url| assert!(url.to_string().parse::<BaseUrl>().is_ok(), "{url}"))
            .is_ok(),
    ];
    accepted.contains(&true)
}

fn check_registration(registration: &Registration) {
    check_token(&registration.as_token);
    check_token(&registration.hs_token);
    if let Some(user_id) = registration.some_exclusive_user() {
        assert!(registration.has_exclusive_users());
        assert_eq!(registration.ownership(&user_id), Ownership::Exclusive);
    }
}

/// It survives the trip through a header.
fn check_token(token: &Token) {
    let header = HeaderValue::try_from(token.expose_as_bearer()).unwrap();
    assert!(token.matches(bearer(header.as_bytes()).unwrap()));
}
