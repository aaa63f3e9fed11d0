//! How commands on this machine reach a keywell that has the embedded store open.

use std::{fs, io::Write, os::unix::fs::OpenOptionsExt, path::Path};

use anyhow::Context;
use keywell_files::text_file;
use keywell_registration::Token;

/// In `--data-dir`: a gRPC URL and, if that is a listener just for these commands, its token.
const FILE: &str = "grpc-url";

pub fn publish(data_dir: &Path, url: &str, token: Option<&Token>) {
    let (path, bearer) =
        (data_dir.join(FILE), token.map(Token::expose_as_bearer).unwrap_or_default());
    // Made anew, so that it is private whatever was there before.
    fs::remove_file(&path).ok();
    let file = fs::File::options().write(true).create_new(true).mode(0o600).open(path);
    if let Err(error) = file.and_then(|mut file| writeln!(file, "{url}\n{bearer}")) {
        tracing::warn!(%error, "operator commands will need --grpc-url");
    }
}

pub fn find(data_dir: &Path) -> anyhow::Result<(hyper::Uri, Option<Token>)> {
    let text = text_file::read(&data_dir.join(FILE))
        .context("another process has the store open: if keywell is starting, try again, and otherwise set --grpc-url")?;
    let (url, bearer) = text.split_once('\n').unwrap_or((&text, ""));
    Ok((
        url.parse()?,
        bearer.trim().strip_prefix("Bearer ").and_then(|token| Token::new(token).ok()),
    ))
}
