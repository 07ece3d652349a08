//! From a new socket to its startup message: TLS, the protocol version, cancel requests.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use pgwire::messages::response::{GssEncResponse, SslResponse};
use pgwire::messages::startup::NegotiateProtocolVersion;
use pgwire::messages::{
    DecodeContext, PgWireBackendMessage as Backend, PgWireFrontendMessage as Frontend,
    SslNegotiationMetaMessage as Negotiation,
};
use tokio::io::AsyncReadExt;

use super::peer::{Peer, Rejection};
use crate::policy::Identity;
use crate::wire::tls::{ALPN, Tls};

const TLS_HANDSHAKE: u8 = 0x16;
/// 3.2 differs from 3.0 only in its longer cancel key.
const NEWEST_MINOR: u16 = 2;

pub struct Client {
    pub peer: Peer,
    /// `None` for a Unix socket or an in-process client.
    pub address: Option<IpAddr>,
    pub encrypted: bool,
    /// For an in-process client, the token that the HTTP API has already verified.
    pub api_token: Option<Arc<Identity>>,
}

pub enum FirstMessage {
    Startup { parameters: BTreeMap<String, String>, cancel_secret_length: usize },
    Cancel { process_id: i32, secret: Bytes },
}

impl Client {
    /// Whether the client is on this machine: on loopback, on a Unix socket, or in-process.
    pub fn is_local(&self) -> bool {
        self.address.is_none_or(|address| address.is_loopback())
    }

    /// Negotiates encryption, then reads the startup message or cancel request. A client may ask
    /// for SSL and for GSS encryption once each, and for neither after TLS has begun.
    pub async fn negotiate(&mut self, tls: Option<&Tls>) -> Result<FirstMessage, Rejection> {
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
                    return Ok(FirstMessage::Cancel {
                        process_id: request.pid,
                        secret: request.secret_key.to_bytes(),
                    });
                }
                Some(Frontend::Startup(startup)) => {
                    return self
                        .agree_on_version(startup.protocol_number_minor, startup.parameters)
                        .await;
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

    async fn agree_on_version(
        &mut self,
        minor: u16,
        mut parameters: BTreeMap<String, String>,
    ) -> Result<FirstMessage, Rejection> {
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
        Ok(FirstMessage::Startup {
            parameters,
            cancel_secret_length: if agreed == NEWEST_MINOR { 32 } else { 4 },
        })
    }
}
