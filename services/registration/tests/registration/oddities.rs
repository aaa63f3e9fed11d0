//! Files that Synapse refuses, or that keywell can't read as Synapse does.

use keywell_registration::{Ownership, Registration};

use crate::{START, with_regex};

#[test]
fn a_file_that_only_keywell_takes_still_loads_and_is_doubted() {
    let usual = with_regex("@b_.*");
    let files = [
        with_regex(r"@b_\p{L}+:hs\z"),
        with_regex("@(?<name>b)_(?i)X"),
        usual.replace("as_token: a", "as_token: 017"),
        usual.replace("id: b\n", ""),
        usual.replace("url: http://keywell:8470", "org.matrix.msc3202: 1"),
    ];
    for file in files {
        let registration = Registration::parse(&file, "hs").unwrap();
        assert_eq!(registration.ownership("@b_x:hs"), Ownership::Exclusive, "{file}");
        assert!(!registration.doubts.is_empty(), "{file}");
    }
    for namespaces in ["namespaces:", "namespaces: {users: null}"] {
        assert!(
            !Registration::parse(&format!("{START}{namespaces}"), "hs")
                .unwrap()
                .has_exclusive_users()
        );
    }
}

#[test]
fn a_token_that_looks_like_a_number_is_taken_as_it_is_written() {
    for token in ["017", "0x1F", "1_000", "1.50", "12e999", "12:30", "yes", &"9".repeat(64)] {
        let file = with_regex("@b_").replace("as_token: a", &format!("# é\nas_token: {token} # x"));
        let registration = Registration::parse(&file, "hs").unwrap();
        assert!(registration.as_token.matches(token.as_bytes()), "{token}");
    }
}

#[test]
fn a_refusal_names_its_cause_and_no_token() {
    let token = |text: &str| with_regex("@b_").replace("as_token: a", &format!("as_token: {text}"));
    for (file, cause) in [
        (with_regex(r"@(a)\1"), "a backreference"),
        (with_regex(r"@\N{DIGIT ONE}"), r"write \uXXXX"),
        (with_regex("(?x)@ b"), "`(?x)`"),
        (with_regex("@[b"), "never closed"),
        (with_regex("@b").replace("true", "y"), "`exclusive` must be true or false"),
        (with_regex("@b") + "receive_ephemeral: n", "`receive_ephemeral` must be true or false"),
        (with_regex("@b") + "---\nid: c", "a second document"),
        (with_regex("@b") + "<<: {a: 1}\n<<: {a: 2}", "line 11 has a second `<<`"),
        (token("!env hunter2"), "`as_token` has a YAML tag"),
        (token("!hunter2"), "`as_token` has a YAML tag"),
        (token("*hunter2"), "an alias has no anchor"),
        (token("[hunter2]"), "`as_token` must be a string"),
        (token("!!int hunter2"), "line 3"),
        (token("!hunter2!x y"), "line 3"),
        (token("hunter2: x"), "line 3"),
        (token("@hunter2"), "line 3"),
        (format!("&all\n<<: *all\n{START}"), "an alias"),
        ("[".repeat(100_000), "not YAML"),
        (with_regex(&"(".repeat(100_000)), "is invalid"),
    ] {
        let error = Registration::parse(&file, "hs").unwrap_err().to_string();
        assert!(error.contains(cause) && !error.contains("hunter2"), "{cause}: {error}");
    }
}

#[test]
fn a_file_that_is_cut_short_is_refused() {
    let odd = "x: [!!str, \"a\\x41\\\n b\", !<tag:yaml.org,2002:str> é]\ny: >+\n  a\n\n";
    let file = format!("%YAML 1.1\n---\n{odd}{}", with_regex("@b_"));
    assert_eq!(Registration::parse(&file, "hs").unwrap().ownership("@b_:hs"), Ownership::Exclusive);
    for (end, _) in file[..file.find("namespaces").unwrap()].char_indices() {
        assert!(Registration::parse(&file[..end], "hs").is_err());
    }
}

#[test]
fn a_user_to_probe_is_found_behind_flags_groups_and_classes() {
    for regex in ["(?i)^@(a|b)_[0-9]{5}:hs$", r"@\+\d+:.*", r"@b\.[a-f]+_x:hs"] {
        let registration = Registration::parse(&with_regex(regex), "hs").unwrap();
        assert!(registration.some_exclusive_user().is_some(), "{regex}");
    }
}
