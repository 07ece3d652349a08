//! Opens a socket to Postgres and negotiates TLS, stopping short of the startup message.

use std::io;

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};

use super::config::{ChannelBinding, Host, Upstream};
use super::stream::Io;
use super::tls::SslMode;

/// Whether an attempt to connect uses TLS. `sslmode` may allow a second route if the first fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Plain,
    TlsIfOffered,
    Tls,
}

/// An open connection on which the startup message has not yet been sent.
pub struct Dialled {
    pub stream: Box<dyn Io>,
    /// The `tls-server-end-point` data, if there is TLS and it may be used.
    pub binding: Option<Vec<u8>>,
    /// Whether a cleartext password may be sent on it.
    pub takes_cleartext: bool,
    pub privacy: Privacy,
}

/// What protects a connection from eavesdropping.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Privacy {
    /// TLS, to a server whose certificate was checked.
    Verified,
    /// Loopback or a Unix socket.
    Local,
    /// TLS, without a check of the server's certificate.
    Unverified,
    None,
}

pub const CLEARTEXT_REFUSED: &str = "Postgres asks for a cleartext password on a network \
    connection without TLS; use TLS or SCRAM, or start pghold with --allow-cleartext-passwords";

impl Upstream {
    /// The routes to try, in libpq's order.
    pub fn routes(&self) -> &'static [Route] {
        match (&self.host, self.ssl_mode) {
            (Host::Unix(_), _) | (_, SslMode::Disable) => &[Route::Plain],
            (_, SslMode::Allow) => &[Route::Plain, Route::Tls],
            (_, SslMode::Prefer) => &[Route::TlsIfOffered, Route::Plain],
            (_, SslMode::Require | SslMode::VerifyCa | SslMode::VerifyFull) => &[Route::Tls],
        }
    }

    /// Opens a connection. The URL's client certificate is presented only if `own_role`, since it
    /// must not authenticate a role that a client chose.
    pub async fn dial(&self, route: Route, own_role: bool) -> io::Result<Dialled> {
        let plain = |stream: Box<dyn Io>, local: bool| Dialled {
            stream,
            binding: None,
            takes_cleartext: local || self.allow_cleartext_password,
            privacy: if local { Privacy::Local } else { Privacy::None },
        };
        let host = match &self.host {
            Host::Unix(folder) => {
                let path = folder.join(format!(".s.PGSQL.{}", self.port));
                return Ok(plain(Box::new(UnixStream::connect(path).await?), true));
            }
            Host::Tcp(host) => host,
        };
        let mut stream = match self.address {
            Some(address) => TcpStream::connect((address, self.port)).await?,
            None => TcpStream::connect((host.as_str(), self.port)).await?,
        };
        self.keepalives.apply(&stream)?;
        let local = stream.peer_addr()?.ip().to_canonical().is_loopback();
        let Some(tls) = self.tls.as_ref().filter(|_| route != Route::Plain) else {
            return Ok(plain(Box::new(stream), local));
        };
        if !self.direct_tls {
            let mut request = BytesMut::new();
            postgres_protocol::message::frontend::ssl_request(&mut request);
            stream.write_all(&request).await?;
            // Read exactly one byte: whatever follows it must come through TLS.
            match stream.read_u8().await? {
                b'S' => {}
                b'N' if route == Route::TlsIfOffered => return Ok(plain(Box::new(stream), local)),
                _ => {
                    return Err(io::Error::other("the server has no TLS, but sslmode requires it"));
                }
            }
        }
        let (stream, binding) = tls.handshake(host, stream, own_role).await?;
        let binding = binding.filter(|_| self.channel_binding != ChannelBinding::Disable);
        let privacy = match (tls.verifies, local) {
            (true, _) => Privacy::Verified,
            (false, true) => Privacy::Local,
            (false, false) => Privacy::Unverified,
        };
        Ok(Dialled { stream, binding, takes_cleartext: true, privacy })
    }
}

/// Whether this SQLSTATE, at login, may mean a wrong password. PgBouncer gives 08P01 for one.
pub fn refuses_login(code: &[u8]) -> bool {
    code.starts_with(b"28") || code == b"08P01"
}
