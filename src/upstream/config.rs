//! `Upstream`: the address, login and options of a Postgres server.

use std::io;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::backends::Backends;
use super::identity::LoginName;
use super::password;
use super::pooling::PoolingCache;
use super::session::SessionError;
use super::simple_query::SimpleQuery;
use super::target::Target;
use super::tcp::Keepalives;
use super::tls::{SslMode, Tls};

/// A parsed `--upstream` URL. `Display` and `Debug` leave the password out.
#[derive(Clone)]
pub struct Upstream {
    pub(super) host: Host,
    /// `hostaddr`: connected to in place of `host`, which then only names the server for TLS.
    pub(super) address: Option<IpAddr>,
    pub(super) port: u16,
    pub(super) user: String,
    pub(super) password: password::Source,
    pub(super) database: String,
    pub(super) options: Option<String>,
    pub(super) connect_timeout: Duration,
    pub(super) keepalives: Keepalives,
    pub(super) target: Target,
    pub(super) ssl_mode: SslMode,
    /// `sslnegotiation=direct`
    pub(super) direct_tls: bool,
    pub(super) channel_binding: ChannelBinding,
    pub(super) tls: Option<Arc<Tls>>,
    pub(super) allow_cleartext_password: bool,
    /// False if a client chose the user, in which case the URL's client certificate must not be
    /// sent.
    pub(super) own_role: bool,
    pub(super) shared: Arc<Shared>,
}

/// State that an `Upstream` shares with its clones and with those made by `sibling`.
#[derive(Default)]
pub(super) struct Shared {
    pub(super) backends: Arc<Backends>,
    pub(super) passwords: password::Outputs,
    pub(super) poolers: PoolingCache,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Host {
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

impl Upstream {
    /// `host:port`. Several servers can be behind one; see `ServerIdentity`.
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

    /// Allows a cleartext password on a network connection without TLS, if Postgres asks for one.
    pub fn allowing_cleartext_password(mut self, allow: bool) -> Self {
        self.allow_cleartext_password = allow;
        self
    }

    /// Parses another URL. The result inherits this one's rule for cleartext passwords, and shares
    /// its backend list and caches.
    pub fn sibling(&self, url: &str) -> Result<Self, String> {
        let sibling = Self { shared: self.shared.clone(), ..Self::parse(url)? };
        Ok(sibling.allowing_cleartext_password(self.allow_cleartext_password))
    }

    /// The same server, with a pass-through client's credentials.
    pub fn as_client(&self, user: &str, password: Option<Vec<u8>>, options: Option<&str>) -> Self {
        Self {
            user: user.to_owned(),
            password: password.map_or(password::Source::None, password::Source::Url),
            options: options.map(str::to_owned),
            own_role: false,
            ..self.clone()
        }
    }

    pub fn login_name(&self) -> LoginName {
        LoginName::new(&self.user, self.options().unwrap_or_default())
    }

    pub async fn password(&self) -> io::Result<Option<Vec<u8>>> {
        self.password.read(&self.shared.passwords).await
    }

    /// Call when Postgres has refused a login that began at `began`. Returns whether a second
    /// try is worthwhile, which it is if the password comes from a command.
    pub async fn renew_password(&self, began: Instant) -> bool {
        self.password.expire(&self.shared.passwords, began).await
    }

    /// Fails if a new connection does not satisfy the URL's `target_session_attrs`.
    pub async fn check_target(&self, connection: &mut dyn SimpleQuery) -> Result<(), SessionError> {
        self.target.check(connection).await
    }

    pub fn backends(&self) -> &Arc<Backends> {
        &self.shared.backends
    }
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
