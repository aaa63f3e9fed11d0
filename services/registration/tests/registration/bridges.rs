//! Registrations in the shapes that bridges and deployment tools write.

use keywell_registration::{Ownership, Registration};

use crate::with_regex;

#[test]
fn usual_namespaces_find_their_users_a_user_to_probe_and_their_server() {
    for (regex, localpart, names_a_server) in [
        // mautrix, and Ansible's regex_escape
        (r"^@chat_.+:my\-hs\.org$", "chat_1", true),
        (r"^@chat_[0-9]+:my-hs\.org$", "chat_49", true),
        (r"^@chat\-bot:my\-hs\.org$", "chat-bot", true),
        (r"@chat\_.*\:my\-hs\.org", "chat_a", false),
        // hookshot, matrix-appservice-irc and heisenbridge
        ("@_hooks_.*:my-hs.org", "_hooks_a", true),
        ("@_net_.*:.*", "_net_nick[m]", false),
        ("@irc_.*", "irc_net_nick", false),
        ("@irc/.*", "irc/nick", false),
        // Double puppeting
        (r"@.*:my-hs\.org", "anyone", true),
        (".*", "anyone", false),
        // By hand
        (r"@(?!admin)[^:]+:my-hs[.]org\Z", "ann", true),
        (r"@(sms|mms)_\+?\d{5,}:(my-hs|other)\.org", "mms_+12345", true),
        (r"@x_[a-f0-9-]{36}:my-hs.org|@y_\w+:my-hs.org", "y_1", true),
        (r"(?i)^@(a|b)_[0-9]{5}:MY-HS.org$", "b_12345", true),
        (r"@(?i:irc)_[\w.=/-]+_x:my-hs.org(:8448)?", "IRC_a=b_x", true),
    ] {
        let ours = Registration::parse(&with_regex(regex), "my-hs.org").unwrap();
        assert_eq!(ours.doubts, [""; 0], "{regex}");
        assert_eq!(
            ours.ownership(&format!("@{localpart}:my-hs.org")),
            Ownership::Exclusive,
            "{regex}"
        );
        assert!(ours.some_exclusive_user().is_some() && ours.mentions_server_name(), "{regex}");
        let theirs = Registration::parse(&with_regex(regex), "else.net").unwrap();
        assert_eq!(theirs.mentions_server_name(), !names_a_server, "{regex}");
    }
}

#[test]
fn usual_layouts_are_read_without_a_doubt() {
    let generated = r#"# Généré
id: chat
url: http://chat:29300
as_token: 0123e4567f
hs_token: "12345"
sender_localpart: chat.bot
rate_limited: false
namespaces:
    users:
        - regex: ^@chat_.*:hs\.org$
          exclusive: true
        - exclusive: False
          regex: "@.*:hs\\.org"
          group_id: +chat:hs.org
    aliases:
        - {exclusive: true, regex: \#chat_.*}
    rooms: []
protocols: [chat]
de.sorunome.msc2409.push_ephemeral: true
org.matrix.msc3202: true
"#;
    let appended = "receive_ephemeral: no\nreceive_ephemeral: yes\norg.matrix.msc3202: on\n";
    let json = r#"{"id": "chat", "url": null, "as_token": "0123e4567f", "hs_token": "12345",
"sender_localpart": "bot", "receive_ephemeral": "true", "org.matrix.msc3202": true,
"namespaces": {"users": [{"regex": "@chat_", "exclusive": true}, {"regex": "@", "exclusive": false}]}}"#;
    for file in [
        generated.into(),
        format!("---\n{}{appended}", generated.replace("true\norg", "false\norg")),
        json.into(),
    ] {
        let it = Registration::parse(&file, "hs.org").unwrap();
        assert_eq!(it.doubts, [""; 0], "{file}");
        assert!(it.as_token.matches(b"0123e4567f") && it.hs_token.matches(b"12345"), "{file}");
        assert!(it.options.gets_encryption_data(), "{file}");
        let owners = ["@chat_1:hs.org", "@ann:hs.org"].map(|user| it.ownership(user));
        assert_eq!(owners, [Ownership::Exclusive, Ownership::Shared], "{file}");
    }
}
