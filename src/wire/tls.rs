//! The certificate that pghold presents to Postgres clients.

use std::sync::Arc;

use arc_swap::ArcSwap;
use pgwire::api::auth::sasl::scram::ScramServerAuth;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;

use crate::upstream::crypto;

pub const ALPN: &[u8] = b"postgresql";

/// The current certificate, which is replaced when its files change.
pub type SharedTls = Arc<ArcSwap<Tls>>;

pub struct Tls {
    pub(super) acceptor: TlsAcceptor,
    /// Offers channel binding to this certificate.
    pub scram: ScramServerAuth,
}

impl Tls {
    /// Each argument is a file's name and its contents.
    pub fn parse(
        (certificate, pem): (&str, &str),
        (key, key_pem): (&str, &str),
    ) -> Result<Self, String> {
        let at = |file: &str, error: &dyn std::fmt::Display| format!("{file}: {error}");
        let chain = CertificateDer::pem_slice_iter(pem.as_bytes())
            .collect::<Result<_, _>>()
            .map_err(|e| at(certificate, &pem_problem(e)))?;
        let mut scram = ScramServerAuth::new();
        scram.configure_certificate(pem.as_bytes()).map_err(|e| at(certificate, &e))?;
        let private = PrivateKeyDer::from_pem_slice(key_pem.as_bytes())
            .map_err(|e| at(key, &format!("no usable private key: {}", pem_problem(e))))?;
        let mut config = rustls::ServerConfig::builder_with_provider(crypto())
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, private))
            .map_err(|e| at(key, &format!("does not go with {certificate}: {e}")))?;
        config.alpn_protocols = vec![ALPN.to_vec()];
        config.send_tls13_tickets = 0;
        Ok(Self { acceptor: Arc::new(config).into(), scram })
    }
}

/// The library's error message would quote the file, which may hold a private key.
fn pem_problem(error: pem::Error) -> &'static str {
    match error {
        pem::Error::MissingSectionEnd { .. } => "a PEM section has no END line",
        pem::Error::NoItemsFound => "there is no such PEM section",
        _ => "it is not valid PEM",
    }
}
