//! TLS settings from PEM files.

use std::{path::Path, sync::Arc};

use anyhow::{Context, ensure};
use rustls::{
    ClientConfig, ConfigBuilder, RootCertStore, ServerConfig,
    client::WantsClientCert,
    crypto::aws_lc_rs::default_provider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::WebPkiClientVerifier,
};

use crate::{
    certificate::{Certificate, is_der},
    text_file,
    verifier::{Verifier, fingerprint},
};

/// Trusts the certificates in `ca`, or else the system's. Presents a certificate and its key if there is one.
pub fn client_config(
    ca: Option<&Path>,
    identity: Option<(&Path, &Path)>,
) -> anyhow::Result<ClientConfig> {
    let builder = trusting(ca.map_or_else(|| Ok(system_roots()), roots)?, None)?;
    Ok(match identity {
        Some((chain, key)) => builder
            .with_client_auth_cert(certificates(chain)?, private_key(key)?)
            .with_context(|| mismatch(chain, key))?,
        None => builder.with_no_client_auth(),
    })
}

/// Trusts the server that has the first certificate in `chain`, whatever names that holds.
pub fn pinned_client_config(chain: &Path) -> anyhow::Result<ClientConfig> {
    Ok(trusting(system_roots(), certificates(chain)?.first().map(fingerprint))?
        .with_no_client_auth())
}

fn trusting(
    roots: RootCertStore,
    pinned: Option<String>,
) -> anyhow::Result<ConfigBuilder<ClientConfig, WantsClientCert>> {
    let provider = default_provider();
    let (roots, algorithms) = (Some(roots), provider.signature_verification_algorithms);
    Ok(ClientConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Verifier { roots, pinned, algorithms })))
}

pub fn describe(path: &Path) -> anyhow::Result<Vec<Certificate>> {
    let described =
        certificates(path)?.iter().map(|der| Certificate::parse(der)).collect::<Option<_>>();
    described.with_context(|| format!("{} has a bad certificate", path.display()))
}

/// Serves HTTP/1 and HTTP/2. With `client_ca`, only to clients whose certificate it signed.
pub fn server_config(
    (chain, key): (&Path, &Path),
    client_ca: Option<&Path>,
) -> anyhow::Result<ServerConfig> {
    let clients = match client_ca {
        Some(ca) => WebPkiClientVerifier::builder_with_provider(
            roots(ca)?.into(),
            default_provider().into(),
        )
        .build()?,
        None => WebPkiClientVerifier::no_client_auth(),
    };
    let mut config = ServerConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(clients)
        .with_single_cert(certificates(chain)?, private_key(key)?)
        .with_context(|| mismatch(chain, key))?;
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Ok(config)
}

fn mismatch(chain: &Path, key: &Path) -> String {
    format!("{} is not the key of {}", key.display(), chain.display())
}

/// A system without any is no error here: most URLs are plain HTTP.
fn system_roots() -> RootCertStore {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots
}

fn roots(path: &Path) -> anyhow::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(path)? {
        roots
            .add(certificate)
            .with_context(|| format!("{} has a bad certificate", path.display()))?;
    }
    Ok(roots)
}

fn certificates(path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let certificates = CertificateDer::pem_slice_iter(pem(path, "x509")?.as_bytes())
        .collect::<Result<Vec<_>, _>>()
        .with_context(|| format!("{} is not PEM", path.display()))?;
    ensure!(!certificates.is_empty(), "{} holds no PEM certificate", path.display());
    Ok(certificates)
}

fn private_key(path: &Path) -> anyhow::Result<PrivateKeyDer<'static>> {
    // Without the parser's error, which can quote a line of the key.
    let key = PrivateKeyDer::from_pem_slice(pem(path, "pkey")?.as_bytes()).ok();
    key.with_context(|| format!("{} holds no unencrypted PEM private key", path.display()))
}

fn pem(path: &Path, openssl_command: &str) -> Result<String, text_file::TextFileError> {
    text_file::read_with(path, |bytes| match is_der(bytes) {
        true => Err(format!(
            "it is DER, not PEM: convert it with `openssl {openssl_command} -inform der -in FILE` \
             (a .p12 or .pfx with `openssl pkcs12 -nodes -in FILE`)"
        )),
        false => text_file::decode(bytes),
    })
}
