//! Logging in to Postgres on a client's behalf.

use std::collections::BTreeMap;
use std::io;
use std::time::Instant;

use bytes::{Bytes, BytesMut};
use pgwire::messages::PgWireBackendMessage;
use pgwire::messages::startup::Authentication;
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{ChannelBinding as Binding, ScramSha256};
use postgres_protocol::message::frontend;

use super::password::{SCRAM, SCRAM_PLUS, needs_tls};
use super::peer::{Peer, Rejection};
use super::startup::Client;
use crate::upstream::{CLEARTEXT_REFUSED, ChannelBinding, Route, Upstream, refuses_login};
use crate::wire::protocol::frame::{self, Frame, Reader};
use crate::wire::protocol::report::Report;

/// The codes of the Authentication messages.
const OK: u32 = 0;
const CLEARTEXT: u32 = 3;
const MD5: u32 = 5;
const SASL: u32 = 10;
const SASL_CONTINUE: u32 = 11;
const SASL_FINAL: u32 = 12;

/// Whose password is used to log in to Postgres.
pub enum Credential<'a> {
    /// The one that the upstream URL gives.
    Upstream,
    /// The client's own. If the client may not send it to pghold in cleartext, pghold relays the
    /// challenge and the client answers Postgres itself.
    Client { client: &'a mut Client, takes_cleartext: bool },
}

/// A connection on which Postgres has answered the startup message.
struct Login<'a> {
    upstream: &'a Upstream,
    peer: Peer,
    binding: Option<Vec<u8>>,
    takes_cleartext: bool,
}

/// A connection just after AuthenticationOk.
pub struct LoggedIn {
    pub server: Peer,
    pub route: Route,
    /// For a pass-through client, credentials with which pghold can repeat its login. `None` for a
    /// token, or if pghold never saw the password.
    pub client: Option<Upstream>,
}

/// The password that a login was made with.
enum PasswordUsed {
    Nothing,
    Password(Vec<u8>),
    Unseen,
}

pub async fn log_in(
    upstream: &Upstream,
    parameters: &BTreeMap<String, String>,
    credential: Credential<'_>,
) -> Result<LoggedIn, Rejection> {
    let (began, own_role) = (Instant::now(), matches!(credential, Credential::Upstream));
    let logged_in = try_routes(upstream, parameters, credential).await;
    if let Err(Rejection::Postgres(bytes)) = &logged_in
        && own_role
        && refuses_login(frame::field(Frame { bytes }, b'C'))
        && upstream.renew_password(began).await
    {
        return try_routes(upstream, parameters, Credential::Upstream).await;
    }
    logged_in
}

async fn try_routes(
    upstream: &Upstream,
    parameters: &BTreeMap<String, String>,
    credential: Credential<'_>,
) -> Result<LoggedIn, Rejection> {
    let own_role = matches!(credential, Credential::Upstream);
    let mut first_rejection = None;
    for route in upstream.routes() {
        let started = tokio::time::timeout(
            upstream.connect_timeout(),
            Login::start(upstream, *route, parameters, own_role),
        );
        match started.await.map_err(|elapsed| unreachable(upstream, &elapsed))? {
            Ok((mut login, request)) => {
                let user = parameters.get("user").map_or("", String::as_str);
                let options = parameters.get("options").map(String::as_str);
                let client = match login.answer(&request, user, credential).await? {
                    _ if own_role => None,
                    PasswordUsed::Unseen => None,
                    PasswordUsed::Nothing => Some(upstream.as_client(user, None, options)),
                    PasswordUsed::Password(given) => {
                        Some(upstream.as_client(user, Some(given), options))
                    }
                };
                return Ok(LoggedIn { server: login.peer, route: *route, client });
            }
            // pg_hba.conf may accept the other route. If both fail, an error from Postgres is more
            // useful than a TLS error.
            Err(rejection) if matches!(first_rejection, Some(Rejection::Postgres(_))) => {
                drop(rejection)
            }
            Err(rejection) => first_rejection = Some(rejection),
        }
    }
    Err(match first_rejection {
        Some(Rejection::Io(error)) => unreachable(upstream, &error),
        Some(rejection) => rejection,
        None => unreachable(upstream, &"no route"),
    })
}

/// Logs the upstream address, but leaves it out of the error: an agent has no need to know it.
pub fn unreachable(upstream: &Upstream, cause: &dyn std::fmt::Display) -> Rejection {
    tracing::warn!(%upstream, %cause, "cannot reach Postgres");
    let report = Report::fatal(
        "08006",
        format!("pghold cannot reach the upstream Postgres server: {cause}"),
    );
    report.with_hint("Connect again once it is back; pghold needs no restart.").into()
}

impl<'a> Login<'a> {
    async fn start(
        upstream: &'a Upstream,
        route: Route,
        parameters: &BTreeMap<String, String>,
        own_role: bool,
    ) -> Result<(Self, Bytes), Rejection> {
        let dialled = upstream.dial(route, own_role).await?;
        let mut login = Self {
            upstream,
            peer: Peer::new(dialled.stream),
            binding: dialled.binding,
            takes_cleartext: dialled.takes_cleartext,
        };
        let pairs = parameters.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        login.send(|out| frontend::startup_message(pairs, out)).await?;
        let request = login.request().await?;
        Ok((login, request))
    }

    async fn send(
        &mut self,
        write: impl FnOnce(&mut BytesMut) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut message = BytesMut::new();
        write(&mut message)?;
        self.peer.write(&message).await
    }

    /// The body of the next Authentication message.
    async fn request(&mut self) -> Result<Bytes, Rejection> {
        loop {
            let bytes = self.peer.frame().await?;
            match (Frame { bytes: &bytes }).tag() {
                b'R' => return Ok(bytes.slice(frame::HEADER..)),
                b'E' => return Err(Rejection::Postgres(bytes)),
                b'N' => {}
                _ => return Err(io::Error::other("it does not speak the Postgres protocol").into()),
            }
        }
    }

    /// The rest of the next Authentication message, which must have this code.
    async fn expect(&mut self, code: u32) -> Result<Bytes, Rejection> {
        let request = self.request().await?;
        if Reader(&request).u32()? != code {
            return Err(Rejection::fatal(
                "08P01",
                "Postgres broke off the authentication exchange",
            ));
        }
        Ok(request.slice(4..))
    }

    async fn answer(
        &mut self,
        request: &[u8],
        user: &str,
        credential: Credential<'_>,
    ) -> Result<PasswordUsed, Rejection> {
        let mut request = Reader(request);
        let code = request.u32()?;
        let offers = |mechanism: &str| {
            code == SASL && request.0.split(|byte| *byte == 0).any(|m| m == mechanism.as_bytes())
        };
        let can_bind = self.binding.is_some() && offers(SCRAM_PLUS);
        let relayed = matches!(credential, Credential::Client { takes_cleartext: false, .. });
        if self.upstream.channel_binding() == ChannelBinding::Require && (!can_bind || relayed) {
            return Err(Rejection::fatal(
                "28000",
                "the upstream URL requires channel binding, which this login cannot have",
            ));
        }
        if !matches!(code, OK | CLEARTEXT | MD5) && !offers(SCRAM) {
            return Err(Rejection::fatal(
                "28000",
                "Postgres asks for a kind of authentication that pghold does not support",
            ));
        }
        if code == CLEARTEXT && !self.takes_cleartext {
            return Err(Rejection::fatal("28000", CLEARTEXT_REFUSED));
        }
        let password = match credential {
            // Postgres trusts pghold's address, which says nothing about the client.
            Credential::Client { client, .. } if code == OK && !client.is_local() => {
                let report = Report::fatal(
                    "28000",
                    format!(
                        "Postgres asks no password of \"{user}\", so pghold lets in only local clients"
                    ),
                );
                return Err(report
                    .with_hint(
                        "Log in with a pghold token, or have pg_hba.conf ask for a password.",
                    )
                    .into());
            }
            _ if code == OK => return Ok(PasswordUsed::Nothing),
            Credential::Client { client, takes_cleartext: false } => {
                return self.relay(code, request.0, client).await.map(|()| PasswordUsed::Unseen);
            }
            Credential::Client { client, .. } => client.cleartext_password().await?,
            Credential::Upstream => {
                let missing = || {
                    Rejection::fatal(
                        "28P01",
                        "Postgres asks for a password, and pghold's upstream URL has none",
                    )
                };
                let password = self.upstream.password().await;
                password.map_err(|cause| unreachable(self.upstream, &cause))?.ok_or_else(missing)?
            }
        };
        match code {
            CLEARTEXT => self.send(|out| frontend::password_message(&password, out)).await?,
            MD5 => {
                let hash = md5_hash(user.as_bytes(), &password, request.u32()?.to_be_bytes());
                self.send(|out| frontend::password_message(hash.as_bytes(), out)).await?;
            }
            _ => self.scram(&password, can_bind).await?,
        }
        self.expect(OK).await.map(|_| PasswordUsed::Password(password))
    }

    async fn scram(&mut self, password: &[u8], bind: bool) -> Result<(), Rejection> {
        let (mechanism, binding) = match self.binding.take() {
            Some(data) if bind => (SCRAM_PLUS, Binding::tls_server_end_point(data)),
            Some(_) => (SCRAM, Binding::unrequested()),
            None => (SCRAM, Binding::unsupported()),
        };
        let mut scram = ScramSha256::new(password, binding);
        self.send(|out| frontend::sasl_initial_response(mechanism, scram.message(), out)).await?;
        let challenge = self.expect(SASL_CONTINUE).await?;
        // This computes thousands of hashes, so keep it off the thread that relays other
        // connections.
        let updated = tokio::task::spawn_blocking(move || scram.update(&challenge).map(|()| scram));
        let mut scram = updated.await.map_err(io::Error::from)??;
        self.send(|out| frontend::sasl_response(scram.message(), out)).await?;
        let signature = self.expect(SASL_FINAL).await?;
        scram.finish(&signature).map_err(|_| {
            Rejection::fatal("28000", "the upstream server does not know the password")
        })
    }

    /// Relays the authentication messages between Postgres and the client. The client has no TLS
    /// here, so it will not use channel binding.
    async fn relay(
        &mut self,
        code: u32,
        salt: &[u8],
        client: &mut Client,
    ) -> Result<(), Rejection> {
        let request = match code {
            MD5 => Authentication::MD5Password(salt.to_vec()),
            SASL => Authentication::SASL(vec![SCRAM.into()]),
            _ => return Err(needs_tls()),
        };
        self.peer.write(&client.challenge(request).await?).await?;
        if code == SASL {
            let challenge = self.expect(SASL_CONTINUE).await?;
            self.peer
                .write(&client.challenge(Authentication::SASLContinue(challenge)).await?)
                .await?;
            let signature = self.expect(SASL_FINAL).await?;
            client
                .peer
                .send(PgWireBackendMessage::Authentication(Authentication::SASLFinal(signature)))
                .await?;
        }
        self.expect(OK).await.map(drop)
    }
}
