//! From a new socket to its startup message: TLS, the protocol version, cancel requests.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use arc_swap::ArcSwap;
use bytes::Bytes;
use pgwire::api::auth::sasl::scram::ScramServerAuth;
use pgwire::messages::response::{GssEncResponse, SslResponse};
use pgwire::messages::startup::NegotiateProtocolVersion;
use pgwire::messages::{
    DecodeContext, PgWireBackendMessage as Backend, PgWireFrontendMessage as Frontend,
    SslNegotiationMetaMessage as Negotiation,
};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::io::AsyncReadExt;
use tokio_rustls::TlsAcceptor;

use super::peer::{Peer, Rejection};
use crate::policy::Identity;
use crate::upstream::crypto;

const ALPN: &[u8] = b"postgresql";
const TLS_HANDSHAKE: u8 = 0x16;
/// 3.2 differs from 3.0 only in its longer cancel key.
const NEWEST_MINOR: u16 = 2;

/// The certificate in force, which is replaced when its files change.
pub type SharedTls = Arc<ArcSwap<Tls>>;

pub struct Tls {
    acceptor: TlsAcceptor,
    /// Offers channel binding to this certificate.
    pub scram: ScramServerAuth,
}

pub struct Client {
    pub peer: Peer,
    /// `None` off the network.
    pub address: Option<IpAddr>,
    pub encrypted: bool,
    /// The token that it has shown to the HTTP API, if it is within this process.
    pub proved: Option<Arc<Identity>>,
}

pub enum Opening {
    Startup { parameters: BTreeMap<String, String>, cancel_secret_length: usize },
    Cancel { process_id: i32, secret: Bytes },
}

impl Tls {
    /// Each is a file's name and its text.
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

/// The library's own words would quote the file, which may hold a key.
fn pem_problem(error: pem::Error) -> &'static str {
    match error {
        pem::Error::MissingSectionEnd { .. } => "a PEM section has no END line",
        pem::Error::NoItemsFound => "there is no such PEM section",
        _ => "it is not valid PEM",
    }
}

impl Client {
    /// On this machine: loopback or a Unix socket.
    pub fn is_local(&self) -> bool {
        self.address.is_none_or(|address| address.is_loopback())
    }

    /// Each kind of encryption may be asked for once, and none after TLS has begun.
    pub async fn negotiate(&mut self, tls: Option<&Tls>) -> Result<Opening, Rejection> {
        self.peer.fill().await?;
        if self.peer.input.first() == Some(&TLS_HANDSHAKE) {
            let tls = tls.ok_or_else(|| {
                io::Error::other("a client began TLS, and there is no certificate")
            })?;
            self.encrypt(tls, true).await?;
        }
        let (mut asked_ssl, mut asked_gss) = (self.encrypted, self.encrypted);
        let mut context = DecodeContext::default();
        (context.awaiting_frontend_ssl, context.awaiting_frontend_startup) = (true, true);
        loop {
            match Frontend::decode(&mut self.peer.input, &context)? {
                None => self.peer.fill().await?,
                Some(Frontend::SslNegotiation(Negotiation::None)) => {
                    context.awaiting_frontend_ssl = false
                }
                Some(Frontend::SslNegotiation(Negotiation::PostgresGss(_))) if !asked_gss => {
                    asked_gss = true;
                    self.peer.send(Backend::GssEncResponse(GssEncResponse::Refuse)).await?;
                }
                Some(Frontend::SslNegotiation(Negotiation::PostgresSsl(_))) if !asked_ssl => {
                    asked_ssl = true;
                    let Some(tls) = tls else {
                        self.peer.send(Backend::SslResponse(SslResponse::Refuse)).await?;
                        continue;
                    };
                    if !self.peer.input.is_empty() {
                        return Err(Rejection::fatal(
                            "08P01",
                            "received unencrypted data after SSL request",
                        ));
                    }
                    self.peer.send(Backend::SslResponse(SslResponse::Accept)).await?;
                    self.encrypt(tls, false).await?;
                    asked_gss = true;
                }
                Some(Frontend::CancelRequest(request)) => {
                    return Ok(Opening::Cancel {
                        process_id: request.pid,
                        secret: request.secret_key.to_bytes(),
                    });
                }
                Some(Frontend::Startup(startup)) => {
                    return self.agree(startup.protocol_number_minor, startup.parameters).await;
                }
                Some(_) => {
                    return Err(Rejection::fatal(
                        "08P01",
                        "encryption may be negotiated only once",
                    ));
                }
            }
        }
    }

    async fn encrypt(&mut self, tls: &Tls, direct: bool) -> io::Result<()> {
        let placeholder = Peer::new(Box::new(tokio::io::empty()));
        let Peer { stream, input } = std::mem::replace(&mut self.peer, placeholder);
        let stream = if direct {
            // The start of the handshake has been read already.
            let (read, write) = tokio::io::split(stream);
            Box::new(tokio::io::join(io::Cursor::new(input).chain(read), write))
        } else {
            stream
        };
        let stream = tls.acceptor.accept(stream).await?;
        if direct && stream.get_ref().1.alpn_protocol() != Some(ALPN) {
            return Err(io::Error::other(
                "a client began TLS directly without the postgresql ALPN name",
            ));
        }
        (self.peer, self.encrypted) = (Peer::new(Box::new(stream)), true);
        Ok(())
    }

    async fn agree(
        &mut self,
        minor: u16,
        mut parameters: BTreeMap<String, String>,
    ) -> Result<Opening, Rejection> {
        let extensions: Vec<String> =
            parameters.keys().filter(|name| name.starts_with("_pq_.")).cloned().collect();
        parameters.retain(|name, _| !extensions.contains(name));
        let agreed = minor.min(NEWEST_MINOR);
        if agreed != minor || !extensions.is_empty() {
            let version = 3 << 16 | i32::from(agreed);
            self.peer
                .send(Backend::NegotiateProtocolVersion(NegotiateProtocolVersion::new(
                    version, extensions,
                )))
                .await?;
        }
        Ok(Opening::Startup {
            parameters,
            cancel_secret_length: if agreed == NEWEST_MINOR { 32 } else { 4 },
        })
    }
}
