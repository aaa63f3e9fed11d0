//! Files and bodies as editors and shells really save them.

use keywell_testkit::{
    AS_TOKEN, Backend, Deployment, Device, Process, REGISTRATION_FILE, Reply, UPLOAD_PATH,
};

use crate::{BINARY, serve, stocked};

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

fn in_utf8(text: &str) -> [Vec<u8>; 4] {
    [
        text.into(),
        format!("{text}\n\n"),
        format!("\u{feff}{text}"),
        format!("{text}\n").replace('\n', "\r\n"),
    ]
    .map(String::into_bytes)
}

fn files(deployment: &Deployment) -> [(&'static str, String); 3] {
    let registration = std::fs::read_to_string(deployment.dir().join(REGISTRATION_FILE)).unwrap();
    let config = "# Caf\u{e9}\nmax-claim-keys = 2\ngrpc-token-file = 'token'";
    [
        ("keywell.toml", config.into()),
        ("token", "of-the-workers".into()),
        (REGISTRATION_FILE, registration),
    ]
}

#[tokio::test]
async fn a_mark_a_line_end_or_utf16_changes_no_setting() {
    for form in 0..6 {
        let deployment = Deployment::new(BINARY, Backend::Embedded).await;
        for (name, text) in files(&deployment) {
            let marked = format!("\u{feff}{text}\r\n");
            let wide = [utf16(&marked, u16::to_le_bytes), utf16(&marked, u16::to_be_bytes)];
            deployment.write(name, &[&in_utf8(&text)[..], &wide].concat()[form]);
        }
        let server = deployment.serve(&["--config=keywell.toml"]).await;
        let (device, keys) = stocked(&server, "alice", 3).await;
        assert_eq!(
            server.grpc.with_token(Some("of-the-workers")).claim_keys(&device, 3).await,
            keys[..2]
        );
    }
}

#[tokio::test]
async fn a_file_in_an_unmarked_encoding_is_named_with_the_cure() {
    for broken in 0..3 {
        let deployment = Deployment::new(BINARY, Backend::Embedded).await;
        let files = files(&deployment);
        files.iter().for_each(|(name, text)| deployment.write(name, text));
        let (name, text) = &files[broken];
        for bytes in [utf16(text, u16::to_le_bytes), [text.as_bytes(), b"\n# Caf\xe9"].concat()] {
            deployment.write(name, bytes);
            let exit =
                Process::run(&mut deployment.serve_command(&["--config=keywell.toml"])).await;
            exit.assert_failure_naming(name);
            exit.assert_failure_naming("as UTF-8");
        }
    }
}

#[tokio::test]
async fn an_upload_body_may_have_a_mark_and_any_line_end_but_must_be_utf8() {
    let (server, mut device) = (serve(Backend::Embedded, &[]).await, Device::ghost("alice"));
    let query = [("user_id", device.user_id.clone()), ("device_id", device.device_id.clone())];
    let send = |body| {
        Reply::to(server.http.post(UPLOAD_PATH, "").body(body).query(&query).bearer_auth(AS_TOKEN))
    };
    for form in 0..4 {
        let key = device.one_time_key();
        let text = device.upload().keys([&key]).json().replace(",\"", ",\n\"");
        for wide in [text.clone(), format!("\u{feff}{text}")] {
            send(utf16(&wide, u16::to_le_bytes)).await.assert_error_naming(
                400,
                "M_NOT_JSON",
                "UTF-8",
            );
        }
        assert_eq!(send(in_utf8(&text)[form].clone()).await.count(), 1);
        assert_eq!(server.http.claim_key(&device).await, Some(key));
    }
}
