//! TLS towards Postgres, with libpq's meanings of `sslmode` and `sslrootcert`.
//! <https://www.postgresql.org/docs/current/libpq-ssl.html>

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ring::digest;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
};
use tokio::net::TcpStream;
use x509_cert::der::{Decode, Encode};

use super::stream::Io;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SslMode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

impl SslMode {
    pub fn parse(mode: Option<&str>, root: Option<&str>) -> Result<Self, String> {
        let system = root == Some("system");
        match mode {
            Some("verify-full") => Ok(Self::VerifyFull),
            None if system => Ok(Self::VerifyFull),
            Some(_) if system => Err("sslrootcert=system needs sslmode=verify-full".into()),
            Some("disable") => Ok(Self::Disable),
            Some("allow") => Ok(Self::Allow),
            Some("prefer") | None => Ok(Self::Prefer),
            Some("require") => Ok(Self::Require),
            Some("verify-ca") => Ok(Self::VerifyCa),
            Some(_) => {
                Err("sslmode must be disable, allow, prefer, require, verify-ca or verify-full"
                    .into())
            }
        }
    }
}

/// The ring provider, chosen because it needs only a C compiler to build.
#[allow(deprecated, reason = "rustls marks ring only for its lack of post-quantum key exchange")]
pub fn crypto() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

pub struct Tls {
    /// Whether the server's certificate is checked.
    pub verifies: bool,
    anonymous: Arc<ClientConfig>,
    with_certificate: Option<Arc<ClientConfig>>,
}

impl Tls {
    pub fn new(
        mode: SslMode,
        root: Option<&str>,
        cert: Option<&str>,
        key: Option<&str>,
    ) -> Result<Self, String> {
        let crypto = crypto();
        let verifier = Verifier {
            trusted: trusted(mode, root)?,
            check_name: mode == SslMode::VerifyFull,
            algorithms: crypto.signature_verification_algorithms,
        };
        let verifies = verifier.trusted.is_some();
        let builder = ClientConfig::builder_with_provider(crypto)
            .with_safe_default_protocol_versions()
            .map_err(|e| e.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let with_certificate = match (cert, key) {
            (None, None) => None,
            (Some(cert), Some(key)) => {
                let chain =
                    certificates(Path::new(cert)).map_err(|e| format!("sslcert {cert}: {e}"))?;
                let der =
                    PrivateKeyDer::from_pem_file(key).map_err(|e| format!("sslkey {key}: {e}"))?;
                let config = builder.clone().with_client_auth_cert(chain, der);
                Some(config.map_err(|e| format!("sslcert {cert}: {e}"))?)
            }
            _ => return Err("sslcert and sslkey go together".into()),
        };
        let finish = |mut config: ClientConfig| {
            config.alpn_protocols = vec![b"postgresql".to_vec()];
            // Postgres does not resume sessions.
            config.resumption = rustls::client::Resumption::disabled();
            Arc::new(config)
        };
        Ok(Self {
            verifies,
            anonymous: finish(builder.with_no_client_auth()),
            with_certificate: with_certificate.map(finish),
        })
    }

    /// Returns the stream and its channel binding data.
    pub async fn handshake(
        &self,
        host: &str,
        stream: TcpStream,
        own_role: bool,
    ) -> io::Result<(Box<dyn Io>, Option<Vec<u8>>)> {
        let config = self.with_certificate.as_ref().filter(|_| own_role).unwrap_or(&self.anonymous);
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        let stream = tokio_rustls::TlsConnector::from(config.clone()).connect(name, stream).await?;
        let binding =
            stream.get_ref().1.peer_certificates().and_then(|c| end_point_hash(c.first()?));
        Ok((Box::new(stream), binding))
    }
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_file_iter(path).and_then(Iterator::collect);
    Some(found.map_err(|e| e.to_string())?)
        .filter(|all| !all.is_empty())
        .ok_or("no certificate in it".into())
}

/// As in libpq, a root file is used under every mode once it exists.
fn trusted(mode: SslMode, root: Option<&str>) -> Result<Option<Trusted>, String> {
    let listed = if root == Some("system") {
        rustls_native_certs::load_native_certs().certs
    } else {
        let default = || std::env::home_dir().unwrap_or_default().join(".postgresql/root.crt");
        let path = root.map_or_else(default, PathBuf::from);
        if root.is_none() && mode < SslMode::VerifyCa && !path.exists() {
            return Ok(None);
        }
        certificates(&path).map_err(|e| {
            format!("root certificate {}: {e}; name a PEM file with sslrootcert=FILE, or use sslrootcert=system", path.display())
        })?
    };
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(listed.iter().cloned());
    Ok(Some(Trusted { roots, listed }))
}

/// RFC 5929, section 4.1: the certificate's hash, by the algorithm that its signature uses.
fn end_point_hash(certificate: &CertificateDer<'_>) -> Option<Vec<u8>> {
    let parsed = x509_cert::Certificate::from_der(certificate).ok()?;
    let algorithm = match parsed.signature_algorithm().oid.to_string().as_str() {
        // RSA with SHA-1 and SHA-256; ECDSA with SHA-256.
        "1.2.840.113549.1.1.5" | "1.2.840.113549.1.1.11" | "1.2.840.10045.4.3.2" => &digest::SHA256,
        "1.2.840.113549.1.1.12" | "1.2.840.10045.4.3.3" => &digest::SHA384,
        "1.2.840.113549.1.1.13" | "1.2.840.10045.4.3.4" => &digest::SHA512,
        _ => return None,
    };
    Some(digest::digest(algorithm, certificate).as_ref().to_vec())
}

#[derive(Debug)]
struct Trusted {
    roots: RootCertStore,
    listed: Vec<CertificateDer<'static>>,
}

#[derive(Debug)]
struct Verifier {
    /// `None` encrypts without checking who answers.
    trusted: Option<Trusted>,
    check_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let Some(trusted) = &self.trusted else { return Ok(ServerCertVerified::assertion()) };
        let parsed = ParsedCertificate::try_from(leaf)?;
        let details =
            x509_cert::Certificate::from_der(leaf).map_err(|_| CertificateError::BadEncoding)?;
        let details = details.tbs_certificate();
        if trusted.listed.contains(leaf) {
            // Postgres's manual makes one self-signed certificate serve as root
            // and leaf, which webpki would refuse as a CA used for a server.
            let (from, to) = (details.validity().not_before, details.validity().not_after);
            if !(from.to_unix_duration().as_secs()..=to.to_unix_duration().as_secs())
                .contains(&now.as_secs())
            {
                return Err(CertificateError::Expired.into());
            }
        } else {
            verify_server_cert_signed_by_trust_anchor(
                &parsed,
                &trusted.roots,
                intermediates,
                now,
                self.algorithms.all,
            )?;
        }
        // libpq falls back to the common name when there are no alternative names.
        let has_alternatives = details
            .extensions()
            .into_iter()
            .flatten()
            .any(|e| e.extn_id.to_string() == "2.5.29.17");
        let common_name = format!("CN={}", name.to_str());
        let named_in_subject = || {
            details.subject().iter().any(|part| part.to_string().eq_ignore_ascii_case(&common_name))
        };
        if self.check_name && (has_alternatives || !named_in_subject()) {
            verify_server_name(&parsed, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        rustls::crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        // Verify with the raw key, since webpki cannot read a version 1 certificate and libpq can.
        let key = x509_cert::Certificate::from_der(certificate)
            .and_then(|parsed| parsed.tbs_certificate().subject_public_key_info().to_der())
            .map_err(|_| CertificateError::BadEncoding)?;
        let (key, algorithms) = (key.into(), &self.algorithms);
        rustls::crypto::verify_tls13_signature_with_raw_key(message, &key, signature, algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
