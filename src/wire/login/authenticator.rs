//! Runs a login: identifies the agent, applies the limits, connects to Postgres, and starts the
//! relay.
//!
//! A user name that matches a token must prove that token, and connects with the upstream URL's
//! role. Any other name is a pass-through login, which Postgres authenticates.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use bytes::BytesMut;
use jiff::Timestamp;
use pgwire::messages::Message;
use pgwire::messages::startup::Authentication;

use super::backend::{self, Credential, LoggedIn};
use super::backend_startup::BackendStartup;
use super::peer::{Peer, Rejection};
use super::startup::{Client, FirstMessage};
use super::{options, password};
use crate::approval::Agent;
use crate::drain::Stage;
use crate::gate::{Caller, FastPath, Gate, SlowPath};
use crate::policy::{DEFAULT_WORKSPACE, Scope};
use crate::sql::Encoding;
use crate::upstream::{
    Io, LoginName, Pooling, SHARED_BACKENDS, StateDbExposed, USE_SESSION_MODE, Upstream,
};
use crate::wire::cancel::{BackendKey, CancelRegistration, CancelRegistry};
use crate::wire::limits::{ConnectionSlot, ConnectionSlots, FailedLogins, Limits};
use crate::wire::protocol::frame;
use crate::wire::protocol::machine::Machine;
use crate::wire::protocol::report::Report;
use crate::wire::relay::connection::Relay;
use crate::wire::relay::transport::{Socket, Transport};
use crate::wire::settings::Settings;
use crate::wire::tls::SharedTls;

/// Postgres truncates a longer role or database name, so one role could have several agent IDs.
const MAX_NAME: usize = 63;

/// Logs clients in. All connections share one.
pub struct Authenticator {
    gate: Arc<Gate>,
    upstream: Arc<Upstream>,
    tls: Option<SharedTls>,
    pass_through: bool,
    allow_cleartext_passwords: bool,
    pub cancels: Arc<CancelRegistry>,
    pub limits: Limits,
    slots: Arc<ConnectionSlots>,
    failed_logins: FailedLogins,
}

/// A login that Postgres has accepted.
struct Authenticated {
    caller: Arc<Caller>,
    server: Peer,
    machine: Machine,
    cancel: CancelRegistration,
    slot: ConnectionSlot,
}

impl Authenticator {
    pub fn new(settings: &Settings, gate: Arc<Gate>) -> Self {
        Self {
            upstream: Arc::new(gate.upstream.clone()),
            gate,
            tls: settings.tls.clone(),
            pass_through: settings.pass_through,
            allow_cleartext_passwords: settings.allow_cleartext_passwords,
            cancels: Arc::default(),
            limits: settings.limits,
            slots: ConnectionSlots::new(settings.limits),
            failed_logins: FailedLogins::new(settings.limits),
        }
    }

    pub async fn serve(&self, stream: Box<dyn Io>, address: Option<IpAddr>) {
        let peer = Peer::new(stream);
        self.serve_client(Client { peer, address, encrypted: false, api_token: None }).await;
    }

    pub async fn serve_client(&self, client: Client) {
        // Boxed, or the login's large future would be part of every idle connection.
        if let Some(relay) = Box::pin(self.log_in(client)).await {
            relay.run().await;
        }
    }

    async fn log_in(&self, mut client: Client) -> Option<Box<Relay>> {
        let limit = self.limits.login_timeout;
        let authenticated = tokio::time::timeout(limit, self.authenticate(&mut client)).await;
        let mut error_frame = BytesMut::new();
        match authenticated.unwrap_or_else(|_| {
            let message = format!(
                "canceling authentication due to timeout after {limit:?} (--login-timeout)"
            );
            Err(Rejection::fatal("57014", message))
        }) {
            Ok(authenticated) => {
                return authenticated.map(|authenticated| authenticated.into_relay(client));
            }
            Err(Rejection::Report(report)) => report.write(&mut error_frame, Encoding::UTF8),
            Err(Rejection::Postgres(frame)) => error_frame.extend_from_slice(&frame),
            Err(Rejection::Io(error)) => tracing::debug!(%error, "a login ended early"),
        }
        let _ = tokio::time::timeout(limit, client.peer.write(&error_frame)).await;
        None
    }

    /// Returns `None` if the client only sent a cancel request.
    async fn authenticate(&self, client: &mut Client) -> Result<Option<Authenticated>, Rejection> {
        // Use one certificate for the whole login, since SCRAM's channel binding depends on it.
        let tls = self.tls.as_ref().map(|tls| tls.load_full());
        let (mut parameters, secret_length) = match client.negotiate(tls.as_deref()).await? {
            FirstMessage::Startup { parameters, cancel_secret_length } => {
                (parameters, cancel_secret_length)
            }
            FirstMessage::Cancel { process_id, secret } => {
                return Ok(self.cancels.cancel(process_id, secret).await.map(|()| None)?);
            }
        };
        // An API call that gets this far began before the drain, so it may still connect.
        let last_open = if client.api_token.is_some() { Stage::Draining } else { Stage::Serving };
        if self.gate.drain.stage() > last_open {
            return Err(Rejection::fatal("57P03", "pghold is shutting down"));
        }
        let (user, database) = user_and_database(&mut parameters)?;
        let takes_cleartext =
            client.is_local() || client.encrypted || self.allow_cleartext_passwords;
        let identity = client.api_token.clone().or_else(|| self.gate.tokens.load().by_name(&user));
        let identity = identity.filter(|identity| identity.allows(Scope::QueryExecute));
        let (mut upstream, mut slot) = (self.upstream.clone(), None);
        let origin = (client.address, user.clone());
        if let Some(identity) = &identity {
            // The failure limit applies only after a wrong token. Otherwise one copy of an agent
            // with an old token would lock out the other copies.
            if client.api_token.is_none()
                && !client.prove_token(identity, tls.as_deref(), takes_cleartext).await?
            {
                self.failed_logins.check(&origin)?;
                self.failed_logins.count(origin);
                return Err(password::wrong_token(&user));
            }
            slot = Some(self.slots.take(&user)?);
            if let Some(url) = &identity.upstream {
                upstream = Arc::new(
                    upstream
                        .sibling(url)
                        .map_err(|cause| backend::unreachable(&upstream, &cause))?,
                );
            }
        } else if !self.pass_through || client.api_token.is_some() {
            let report = Report::fatal(
                "28000",
                format!(
                    "\"{user}\" is not the name of a pghold token with the scope query:execute"
                ),
            );
            return Err(report
                .with_hint("Pass-through login is off. Ask the operator for a token.")
                .into());
        } else {
            self.failed_logins.check(&origin)?;
        }
        let workspace =
            identity.as_ref().map_or(DEFAULT_WORKSPACE, |identity| &identity.workspace).to_owned();
        let database = database.unwrap_or_else(|| {
            if identity.is_some() { upstream.database().to_owned() } else { user.clone() }
        });
        let agent = Agent { id: user, workspace };
        let (user, own_options) = match identity {
            Some(_) => (upstream.user(), upstream.options().unwrap_or_default()),
            None => (agent.id.as_str(), ""),
        };
        let options = parameters.get("options").map_or("", String::as_str);
        let login = LoginName::new(user, &format!("{own_options} {options}"));
        let target = (upstream.clone(), login);
        let caller = Caller::new(self.gate.clone(), agent, target, database, identity.clone());
        for (name, value) in options::settings(&parameters)? {
            caller
                .vet_startup_setting(&name, &value)
                .map_err(|refusal| Report::refusal(&refusal).with_severity("FATAL"))?;
        }
        parameters.insert("database".into(), caller.database.clone());
        let credential = if identity.is_some() {
            parameters.insert("user".into(), upstream.user().to_owned());
            if let Some(own) = upstream.options() {
                let options = parameters.entry("options".into()).or_default();
                *options = format!("{own} {options}");
            }
            Credential::Upstream
        } else {
            Credential::Client { client, takes_cleartext }
        };
        let logged_in = backend::log_in(&upstream, &parameters, credential).await;
        if identity.is_none() && logged_in.as_ref().is_err_and(Rejection::is_unauthorized) {
            self.failed_logins.count(origin);
        }
        let logged_in = logged_in?;
        let slot = slot.map_or_else(|| self.slots.take(&caller.agent.id), Ok)?;
        self.finish_startup((caller, slot), logged_in, upstream, secret_length).await.map(Some)
    }

    /// Reads the server's messages up to ReadyForQuery, and queues the client's version of them.
    async fn finish_startup(
        &self,
        (caller, slot): (Caller, ConnectionSlot),
        LoggedIn { mut server, route, client }: LoggedIn,
        upstream: Arc<Upstream>,
        secret_length: usize,
    ) -> Result<Authenticated, Rejection> {
        let mut machine = Machine::new();
        machine.sizes = self.limits.sizes;
        Authentication::Ok.encode(&mut machine.to_client)?;
        let mut startup = BackendStartup { server: &mut server, machine: &mut machine };
        let ready = match startup.until_ready().await {
            Err(Rejection::Postgres(error)) => {
                return Err(Rejection::Postgres([&machine.to_client[..], &error].concat().into()));
            }
            ready => ready?,
        };
        let (process_id, secret) = ready.key;
        let listed = caller.list_backend(&upstream, process_id);
        // Boxed, because the future is large and usually only reads a cache.
        Box::pin(self.check_connection(&caller, client.as_ref(), &mut startup, process_id)).await?;
        let backend = BackendKey { upstream, route, process_id, secret };
        let cancel = self.cancels.register(backend, listed, secret_length)?;
        let (process_id, secret) = cancel.key();
        frame::put(&mut machine.to_client, b'K', &[&process_id.to_be_bytes(), &secret]);
        machine.to_client.extend_from_slice(&ready.frame);
        Ok(Authenticated { caller: Arc::new(caller), server, machine, cancel, slot })
    }

    /// Refuses a connection that fails `target_session_attrs`, goes through a pooler in transaction
    /// mode, or could reach pghold's state database.
    async fn check_connection(
        &self,
        Caller { agent, upstream, login, database, .. }: &Caller,
        client: Option<&Upstream>,
        startup: &mut BackendStartup<'_>,
        pid: i32,
    ) -> Result<(), Rejection> {
        let failed = |cause| backend::unreachable(upstream, &cause);
        upstream.check_target(startup).await.map_err(failed)?;
        let pooling = upstream.pooling_for(startup, pid, (login, client), database).await.map_err(
            |cause| {
                let cause =
                    format!("cannot tell whether it is a pooler in transaction mode: {cause}");
                backend::unreachable(upstream, &cause)
            },
        )?;
        if pooling == Pooling::Shared {
            let message = format!(
                "pghold's upstream is {SHARED_BACKENDS}, so pghold could not tell what a prepared \
                 statement runs"
            );
            tracing::warn!(agent = agent.id, %upstream, "refusing a login: {message}");
            return Err(Report::fatal("0A000", message).with_hint(USE_SESSION_MODE).into());
        }
        let Some(state_db_check) = &self.gate.state_db_check else { return Ok(()) };
        // A pooler may give a role and a database other than those that were asked for.
        let (role, database) =
            match pooling == Pooling::Session || login.apparent_tenant().is_named() {
                true => startup.user_and_database().await.map_err(failed)?,
                false => (login.user.clone(), database.clone()),
            };
        state_db_check.check_login(upstream, login, &role, &database).await.map_err(|exposed| {
            tracing::warn!(agent = agent.id, "refusing a login: {exposed}");
            Report::fatal("42501", exposed.to_string()).with_hint(StateDbExposed::FIX).into()
        })
    }
}

impl Authenticated {
    fn into_relay(self, client: Client) -> Box<Relay> {
        let slow_path = SlowPath::new(self.caller.clone());
        let transport = Transport {
            client: Socket::new(client.peer.stream, client.peer.input[..].into()),
            is_api_call: client.api_token.is_some(),
            server: Socket::new(self.server.stream, self.server.input[..].into()),
            machine: self.machine,
            lock_timeout: self.caller.gate.lock_timeout,
            fast_path: FastPath::new(self.caller, slow_path.flags()),
            withheld: None,
            now: Timestamp::now(),
        };
        Box::new(Relay::new(transport, slow_path, self.cancel, self.slot))
    }
}

/// Reads the user and database names. Refuses replication connections and names that are too long.
fn user_and_database(
    parameters: &mut BTreeMap<String, String>,
) -> Result<(String, Option<String>), Rejection> {
    let off = |value: &String| {
        ["false", "off", "no", "0"].iter().any(|off| value.eq_ignore_ascii_case(off))
    };
    if parameters.remove("replication").is_some_and(|value| !off(&value)) {
        let report = Report::fatal(
            "0A000",
            "pghold does not relay replication connections: it cannot judge or undo their commands",
        );
        return Err(report.with_hint("Connect replication tools to Postgres itself.").into());
    }
    let name = |key: &str| match parameters.get(key).filter(|name| !name.is_empty()) {
        Some(name) if name.len() > MAX_NAME => Err(Rejection::fatal(
            "42622",
            format!("the {key} name is longer than {MAX_NAME} bytes"),
        )),
        name => Ok(name.cloned()),
    };
    let user = name("user")?.ok_or_else(|| {
        Rejection::fatal("28000", "no PostgreSQL user name specified in startup packet")
    })?;
    Ok((user, name("database")?))
}
