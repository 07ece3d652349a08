//! Where Postgres is, and how to reach it.
//!
//! The relay and pghold's own connections dial through the same code, so a URL
//! means one thing to both.

mod backends;
mod identity;
pub mod isolated;
mod own;
mod parameters;
mod password;
mod pooler;
mod savepoint;
pub mod session;
pub mod state_db_check;
mod target;
mod tcp;
mod tls;
mod url;

use std::io;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};

pub use self::backends::{Backend, Backends, ListedBackend};
pub use self::identity::{Identified, LoginName, ServerIdentity};
pub use self::isolated::Isolated;
pub use self::pooler::{Pooling, SHARED_BACKENDS, SimpleQuery, USE_SESSION_MODE};
pub use self::savepoint::{ConnectionError, PINNED_SETTINGS, Savepoint};
pub use self::session::*;
pub use self::state_db_check::{StateDbCheck, StateDbExposed};
pub use self::tcp::tune;
pub use self::tls::crypto;
use self::tls::{SslMode, Tls};

/// A byte stream: TCP, a Unix socket, or TLS.
pub trait Io: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

/// A parsed `--upstream` URL. `Display` and `Debug` leave the password out.
#[derive(Clone)]
pub struct Upstream {
    host: Host,
    /// `hostaddr`: dialled in place of `host`, which then only names the server for TLS.
    address: Option<IpAddr>,
    port: u16,
    user: String,
    password: password::Source,
    database: String,
    options: Option<String>,
    connect_timeout: Duration,
    keepalives: tcp::Keepalives,
    target: target::Target,
    ssl_mode: SslMode,
    /// `sslnegotiation=direct`
    direct_tls: bool,
    channel_binding: ChannelBinding,
    tls: Option<Arc<Tls>>,
    allow_cleartext_password: bool,
    /// False if a client chose the user, for whom the URL's certificate must not vouch.
    own_role: bool,
    shared: Arc<Shared>,
}

/// What a URL shares with its clones and siblings.
#[derive(Default)]
struct Shared {
    backends: Arc<Backends>,
    passwords: password::Outputs,
    poolers: pooler::Poolers,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Host {
    Tcp(String),
    /// The folder of the socket.
    Unix(PathBuf),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChannelBinding {
    Disable,
    Prefer,
    Require,
}

/// One way to dial. `sslmode` may give a second for when the first is turned away.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Plain,
    TlsIfOffered,
    Tls,
}

/// An open connection on which nothing of the login has been sent.
pub struct Dialled {
    pub stream: Box<dyn Io>,
    /// The `tls-server-end-point` data, if there is TLS and it may be used.
    pub binding: Option<Vec<u8>>,
    /// Whether a password may be sent on it as it is.
    pub takes_cleartext: bool,
    pub privacy: Privacy,
}

/// What keeps others from reading a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Privacy {
    /// TLS, to a server whose certificate was checked.
    Verified,
    /// Loopback or a Unix socket.
    Local,
    /// TLS, to whoever answered.
    Unverified,
    None,
}

pub const CLEARTEXT_REFUSED: &str = "Postgres asks for a cleartext password on a network \
    connection without TLS; use TLS or SCRAM, or start pghold with --allow-cleartext-passwords";

impl Upstream {
    /// `host:port`. Several servers can be behind one; see [`ServerIdentity`].
    pub fn server(&self) -> String {
        if let Some(address) = self.address {
            return std::net::SocketAddr::new(address, self.port).to_string();
        }
        match &self.host {
            Host::Tcp(host) if host.contains(':') => format!("[{host}]:{}", self.port),
            Host::Tcp(host) => format!("{host}:{}", self.port),
            Host::Unix(folder) => format!("{}:{}", folder.display(), self.port),
        }
    }

    pub fn database(&self) -> &str {
        &self.database
    }

    pub fn user(&self) -> &str {
        &self.user
    }

    pub fn options(&self) -> Option<&str> {
        self.options.as_deref()
    }

    pub fn connect_timeout(&self) -> Duration {
        self.connect_timeout
    }

    pub fn channel_binding(&self) -> ChannelBinding {
        self.channel_binding
    }

    /// Lets the password cross a network without TLS if Postgres asks for it so.
    pub fn allowing_cleartext_password(mut self, allow: bool) -> Self {
        self.allow_cleartext_password = allow;
        self
    }

    /// Another URL under this one's rule for cleartext passwords, with what it knows of backends and poolers.
    pub fn sibling(&self, url: &str) -> Result<Self, String> {
        let sibling = Self { shared: self.shared.clone(), ..Self::parse(url)? };
        Ok(sibling.allowing_cleartext_password(self.allow_cleartext_password))
    }

    /// This address, with a pass-through client's login.
    pub fn as_client(&self, user: &str, password: Option<Vec<u8>>, options: Option<&str>) -> Self {
        Self {
            user: user.to_owned(),
            password: password.map_or(password::Source::None, password::Source::Url),
            options: options.map(str::to_owned),
            own_role: false,
            ..self.clone()
        }
    }

    pub fn backends(&self) -> &Arc<Backends> {
        &self.shared.backends
    }

    /// The routes to try, in libpq's order.
    pub fn routes(&self) -> &'static [Route] {
        match (&self.host, self.ssl_mode) {
            (Host::Unix(_), _) | (_, SslMode::Disable) => &[Route::Plain],
            (_, SslMode::Allow) => &[Route::Plain, Route::Tls],
            (_, SslMode::Prefer) => &[Route::TlsIfOffered, Route::Plain],
            (_, SslMode::Require | SslMode::VerifyCa | SslMode::VerifyFull) => &[Route::Tls],
        }
    }

    /// Opens a connection. `own_role` presents the URL's client certificate,
    /// which must not vouch for a role that a client chose.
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
            // Exactly one byte: whatever follows it must come through TLS.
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

impl std::fmt::Display for Upstream {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "postgres://{}@{}/{}", self.user, self.server(), self.database)
    }
}

impl std::fmt::Debug for Upstream {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        std::fmt::Display::fmt(self, f)
    }
}
