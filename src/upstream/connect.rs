//! pghold's own connections: tokio-postgres over a stream that `dial` opened.

use std::future::{Ready, poll_fn, ready};
use std::io;
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready as ready_or_pending};
use std::time::Instant;

use bytes::BytesMut;
use postgres_protocol::message::backend::Message;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::Notify;
use tokio_postgres::config::{self, Config};
use tokio_postgres::tls::{self, TlsConnect, TlsStream};

use super::backends::{Backend, Backends, ListedBackend};
use super::config::{ChannelBinding, Upstream};
use super::dial::{CLEARTEXT_REFUSED, Dialled, Privacy, Route, refuses_login};
use super::session::{OwnSession, SessionError};

/// What a connection reveals about the network path to Postgres.
pub struct ConnectionPath {
    /// The process ID given at login is not the backend's, so a pooler gave it.
    pub pooled: bool,
    pub privacy: Privacy,
}

impl Upstream {
    pub async fn connect(&self, database: &str) -> Result<OwnSession, SessionError> {
        Ok(self.examine(database).await?.0)
    }

    /// Connects, and also reports whether the connection is pooled and how it is protected.
    pub async fn examine(
        &self,
        database: &str,
    ) -> Result<(OwnSession, ConnectionPath), SessionError> {
        let began = Instant::now();
        let mut connected = self.try_routes(database).await;
        if matches!(&connected, Err(SessionError::Server { code, .. }) if refuses_login(code.as_bytes()))
            && self.renew_password(began).await
        {
            connected = self.try_routes(database).await;
        }
        let (mut session, path) = connected?;
        self.note_pooled(path.pooled);
        self.check_target(&mut session).await?;
        Ok((session, path))
    }

    async fn try_routes(
        &self,
        database: &str,
    ) -> Result<(OwnSession, ConnectionPath), SessionError> {
        let (password, mut first_error) = (self.password().await?, None);
        for route in self.routes() {
            let attempt = self.connect_by(*route, database, password.as_deref());
            let attempt = tokio::time::timeout(self.connect_timeout, attempt);
            match attempt.await.map_err(io::Error::from)? {
                Ok(session) => return Ok(session),
                Err(error) => first_error = first_error.or(Some(error)),
            }
        }
        Err(first_error.unwrap_or_else(|| io::Error::other("there is no route to Postgres").into()))
    }

    async fn connect_by(
        &self,
        route: Route,
        database: &str,
        password: Option<&[u8]>,
    ) -> Result<(OwnSession, ConnectionPath), SessionError> {
        let mut config = Config::new();
        config.user(&self.user).dbname(database).application_name("pghold");
        // Together these make tokio-postgres use the stream as it is, with no TLS negotiation.
        config.ssl_mode(config::SslMode::Require).ssl_negotiation(config::SslNegotiation::Direct);
        if self.channel_binding == ChannelBinding::Require {
            config.channel_binding(config::ChannelBinding::Require);
        }
        if let Some(password) = password {
            config.password(password);
        }
        if let Some(options) = &self.options {
            config.options(options);
        }
        let listed = Arc::new(OnceLock::new());
        let dialled = self.dial(route, self.own_role).await?;
        let privacy = dialled.privacy;
        let stream = OwnStream {
            dialled,
            login: Some(BytesMut::new()),
            role: self.user.clone(),
            backends: self.backends().clone(),
            listed: listed.clone(),
        };
        let (client, mut connection) = config.connect_raw(stream, AlreadyOpen).await?;
        let news = Arc::new(Notify::new());
        let notifier = Arc::clone(&news);
        tokio::spawn(async move {
            while let Some(Ok(_)) = poll_fn(|cx| connection.poll_message(cx)).await {
                notifier.notify_one();
            }
            notifier.notify_one();
        });
        let mut session = OwnSession::new(client).await?;
        session.news = news;
        let pooled = listed.get().map(ListedBackend::pid) != Some(session.pid);
        Ok((session, ConnectionPath { pooled, privacy }))
    }
}

/// A TLS connector that does nothing, because `dial` has already negotiated TLS.
struct AlreadyOpen;

impl TlsConnect<OwnStream> for AlreadyOpen {
    type Stream = OwnStream;
    type Error = io::Error;
    type Future = Ready<io::Result<OwnStream>>;

    fn connect(self, stream: OwnStream) -> Self::Future {
        ready(Ok(stream))
    }
}

/// A stream that inspects the server's login messages as they pass. tokio-postgres would always
/// answer a request for a cleartext password, and does not expose the process ID.
struct OwnStream {
    dialled: Dialled,
    /// The part of the next message that has arrived; `None` once the login is over.
    login: Option<BytesMut>,
    role: String,
    backends: Arc<Backends>,
    listed: Arc<OnceLock<ListedBackend>>,
}

impl OwnStream {
    fn inspect_login(&mut self, bytes: &[u8]) -> io::Result<()> {
        let Some(login) = &mut self.login else { return Ok(()) };
        login.extend_from_slice(bytes);
        while let Some(message) = Message::parse(login)? {
            match message {
                Message::AuthenticationCleartextPassword if !self.dialled.takes_cleartext => {
                    return Err(io::Error::other(CLEARTEXT_REFUSED));
                }
                Message::BackendKeyData(key) => {
                    let backend = Backend { role: self.role.clone(), pid: key.process_id() };
                    self.listed.get_or_init(|| self.backends.list_backend(backend));
                }
                Message::ReadyForQuery(_) => {
                    self.login = None;
                    break;
                }
                _ => {}
            }
        }
        Ok(())
    }
}

impl TlsStream for OwnStream {
    fn channel_binding(&self) -> tls::ChannelBinding {
        self.dialled
            .binding
            .clone()
            .map_or_else(tls::ChannelBinding::none, tls::ChannelBinding::tls_server_end_point)
    }
}

impl AsyncRead for OwnStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let start = buf.filled().len();
        ready_or_pending!(Pin::new(&mut self.dialled.stream).poll_read(cx, buf))?;
        Poll::Ready(
            self.inspect_login(&buf.filled()[start..]).inspect_err(|_| buf.set_filled(start)),
        )
    }
}

impl AsyncWrite for OwnStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.dialled.stream).poll_write(cx, buf)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.dialled.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.dialled.stream).poll_shutdown(cx)
    }
}
