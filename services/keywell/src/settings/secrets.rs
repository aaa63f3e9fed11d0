//! The tokens and certificates of the listeners, which can change while keywell runs.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, anyhow, bail, ensure};
use clap::{Args, ValueEnum};
use keywell_files::{text_file, tls};
use keywell_grpc::Access;
use keywell_registration::{Registration, Token};
use rustls::ServerConfig;

use super::ServeArgs;

#[derive(Args)]
#[command(next_help_heading = "TLS and rotation")]
pub struct SecretArgs {
    /// Serve TLS with this PEM certificate chain
    #[arg(long, value_name = "FILE")]
    tls_cert_file: Option<PathBuf>,

    /// Its private key
    #[arg(long, value_name = "FILE")]
    tls_key_file: Option<PathBuf>,

    /// The listeners that use it [default: http,grpc]
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    tls_listeners: Vec<ListenerName>,

    /// Require of gRPC clients a certificate that one of these signed, as well as the token
    #[arg(long, value_name = "FILE")]
    grpc_client_ca_file: Option<PathBuf>,

    /// gRPC tokens that open only KeyService and MessageService, one on each line
    #[arg(long, value_name = "FILE")]
    worker_token_file: Option<PathBuf>,

    /// gRPC tokens that open only AccountKeyService and SendKeyService, one on each line
    #[arg(long, value_name = "FILE")]
    signing_token_file: Option<PathBuf>,

    /// More tokens to accept as the as_token during a rotation, one on each line
    #[arg(long, value_name = "FILE")]
    extra_as_token_file: Option<PathBuf>,

    /// The same for the hs_token
    #[arg(long, value_name = "FILE")]
    extra_hs_token_file: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum ListenerName {
    Http,
    Grpc,
    Admin,
}

/// Of the HTTP, gRPC and admin listeners.
pub type ListenerTls = [Option<Arc<ServerConfig>>; 3];

pub struct Tokens {
    pub registration: Arc<Registration>,
    pub grpc: Access,
}

fn add_lines(token: &Token, file: Option<&Path>, flag: &'static str) -> anyhow::Result<()> {
    let lines = file.map(text_file::read_without_comments).transpose().context(flag)?;
    token.also_accept(&lines.unwrap_or_default()).map_err(|problem| anyhow!("{flag} {problem}"))
}

impl SecretArgs {
    /// The as_token and the hs_token, once each accepts the lines of its extra file too.
    fn add_extra_tokens<'a>(
        &self,
        registration: &'a Registration,
    ) -> [anyhow::Result<&'a Token>; 2] {
        [
            (&registration.as_token, &self.extra_as_token_file, "--extra-as-token-file"),
            (&registration.hs_token, &self.extra_hs_token_file, "--extra-hs-token-file"),
        ]
        .map(|(token, file, flag)| add_lines(token, file.as_deref(), flag).map(|()| token))
    }

    /// The workers' and the signers'.
    fn narrow_tokens(&self, operator: &Token) -> [anyhow::Result<Token>; 2] {
        [
            (&self.worker_token_file, "--worker-token-file"),
            (&self.signing_token_file, "--signing-token-file"),
        ]
        .map(|(file, flag)| {
            let token = Token::none();
            add_lines(&token, file.as_deref(), flag)?;
            ensure!(
                !token.shares_a_value_with(operator),
                "{flag} holds the token that opens everything (--grpc-token, or the as_token)"
            );
            Ok(token)
        })
    }

    pub fn certificate_files(&self) -> [(&'static str, &Option<PathBuf>); 2] {
        [
            ("--tls-cert-file", &self.tls_cert_file),
            ("--grpc-client-ca-file", &self.grpc_client_ca_file),
        ]
    }

    pub fn tls(&self) -> anyhow::Result<ListenerTls> {
        let identity = match (&self.tls_cert_file, &self.tls_key_file) {
            (Some(chain), Some(key)) => Some((chain.as_path(), key.as_path())),
            (None, None) if self.tls_listeners.is_empty() => None,
            (None, None) => bail!("--tls-listeners needs --tls-cert-file"),
            _ => bail!("--tls-cert-file and --tls-key-file go together"),
        };
        let config = |name, client_ca: Option<&Path>| {
            let is_usual = self.tls_listeners.is_empty() && name != ListenerName::Admin;
            let identity = identity.filter(|_| is_usual || self.tls_listeners.contains(&name));
            ensure!(
                identity.is_some() || client_ca.is_none(),
                "--grpc-client-ca-file needs --tls-cert-file, and grpc among --tls-listeners"
            );
            identity
                .map(|identity| tls::server_config(identity, client_ca).map(Arc::new))
                .transpose()
        };
        Ok([
            config(ListenerName::Http, None)?,
            config(ListenerName::Grpc, self.grpc_client_ca_file.as_deref())?,
            config(ListenerName::Admin, None)?,
        ])
    }
}

impl ServeArgs {
    pub fn tokens(&self) -> anyhow::Result<Tokens> {
        self.tokens_beside(self.registration.load(&self.store.data_dir)?)
    }

    pub fn tokens_beside(&self, registration: Registration) -> anyhow::Result<Tokens> {
        self.secrets.add_extra_tokens(&registration).into_iter().try_for_each(|it| it.map(drop))?;
        let operator =
            self.listeners.grpc_token.explicit()?.unwrap_or_else(|| registration.as_token.clone());
        let [worker, signing] = self.secrets.narrow_tokens(&operator);
        let grpc = Access { operator, worker: worker?, signing: signing? };
        Ok(Tokens { registration: Arc::new(registration), grpc })
    }

    /// A token changes if all of its own files can be used, whatever is wrong with another's.
    pub fn reload_tokens(&self, current: &Tokens) -> Vec<anyhow::Error> {
        // Without a token of its own, gRPC shares the as_token's values.
        let grpc = self.listeners.grpc_token.explicit();
        let mut results = vec![
            grpc.map(|new| new.iter().for_each(|new| current.grpc.operator.replace_with(new))),
        ];
        match self.registration.load(&self.store.data_dir) {
            Ok(registration) => {
                let old = [&current.registration.as_token, &current.registration.hs_token];
                let pairs = old.into_iter().zip(self.secrets.add_extra_tokens(&registration));
                results.extend(pairs.map(|(old, new)| new.map(|new| old.replace_with(new))));
            }
            Err(error) => results.push(Err(error)),
        }
        let Access { operator, worker, signing } = &current.grpc;
        let pairs = [worker, signing].into_iter().zip(self.secrets.narrow_tokens(operator));
        results.extend(pairs.map(|(old, new)| new.map(|new| old.replace_with(&new))));
        results.into_iter().filter_map(Result::err).collect()
    }

    /// Every file that [`Self::tokens`] and [`SecretArgs::tls`] read.
    pub fn secret_files(&self) -> Vec<PathBuf> {
        let secrets = &self.secrets;
        let files = [
            &secrets.tls_cert_file,
            &secrets.tls_key_file,
            &secrets.grpc_client_ca_file,
            &secrets.worker_token_file,
            &secrets.signing_token_file,
            &secrets.extra_as_token_file,
            &secrets.extra_hs_token_file,
            &self.listeners.grpc_token.grpc_token_file,
        ];
        let registration = self.registration.path(&self.store.data_dir);
        files.into_iter().flatten().cloned().chain([registration]).collect()
    }
}
