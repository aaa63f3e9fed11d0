//! Checks a server's certificate as rustls does, and explains a refusal.

use std::{
    collections::BTreeMap,
    io,
    sync::{Arc, Mutex},
};

use rustls::{
    CertificateError, DigitallySignedStruct, Error, OtherError, RootCertStore, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature},
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::ParsedCertificate,
};
use sha2::{Digest, Sha256};

use crate::certificate::Certificate;

const MAX_SERVERS: usize = 64;

static SERVERS: Mutex<BTreeMap<String, Certificate>> = Mutex::new(BTreeMap::new());

/// The servers that this process has begun TLS with, and the certificate that each last showed.
pub fn servers_met() -> BTreeMap<String, Certificate> {
    SERVERS.lock().map(|servers| servers.clone()).unwrap_or_default()
}

/// SHA-256, in hexadecimal.
pub fn fingerprint(certificate: &CertificateDer<'_>) -> String {
    Sha256::digest(certificate).iter().map(|byte| format!("{byte:02x}")).collect()
}

#[derive(Debug)]
pub struct Verifier {
    /// Without any, only the pinned certificate is trusted.
    pub roots: Option<RootCertStore>,
    /// A fingerprint, trusted under any name. The server must still prove that it has the key.
    pub pinned: Option<String>,
    pub algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.pinned.as_ref().is_some_and(|pinned| *pinned == fingerprint(leaf)) {
            return Ok(ServerCertVerified::assertion());
        }
        let roots = self.roots.as_ref().ok_or(CertificateError::ApplicationVerificationFailure)?;
        let certificate = Certificate::parse(leaf);
        if let (Some(certificate), Ok(mut servers)) = (certificate, SERVERS.lock()) {
            servers.insert(name.to_str().into(), certificate);
            if servers.len() > MAX_SERVERS {
                servers.pop_last();
            }
        }
        let (parsed, all) = (ParsedCertificate::try_from(leaf)?, self.algorithms.all);
        verify_server_cert_signed_by_trust_anchor(&parsed, roots, intermediates, now, all)
            .map_err(|error| explained(error, certificate))?;
        verify_server_name(&parsed, name)?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn explained(error: Error, certificate: Option<Certificate>) -> Error {
    if !certificate.is_some_and(|certificate| certificate.is_self_signed) {
        return error;
    }
    let text = format!(
        "the certificate is self-signed, so it must be in the CA file that keywell is given for \
         this server, and be made with basicConstraints=CA:FALSE ({error})"
    );
    Error::Other(OtherError(Arc::new(io::Error::other(text))))
}
