//! From a startup message to a relay: who the agent is, and its upstream connection.

mod greeting;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use bytes::BytesMut;
use jiff::Timestamp;
use pgwire::messages::Message;
use pgwire::messages::startup::Authentication;

use self::greeting::Greeting;
use super::backend::{self, Credential, LoggedIn};
use super::cancel::{Backend, Cancels, Registration};
use super::limits::{Failures, Limits, Seat, Seats};
use super::link::{Link, Side};
use super::machine::Machine;
use super::peer::{Peer, Rejection};
use super::relay::Relay;
use super::report::Report;
use super::startup::{Client, Opening, SharedTls};
use super::{Settings, frame, options, password};
use crate::approval::Agent;
use crate::drain::Stage;
use crate::gate::{Caller, FastPath, Gate, SlowPath};
use crate::policy::{DEFAULT_WORKSPACE, Scope};
use crate::sql::Encoding;
use crate::upstream::StateDbExposed;
use crate::upstream::{Io, LoginName, Pooling, SHARED_BACKENDS, USE_SESSION_MODE, Upstream};

/// Postgres cuts a longer role or database name short, which would give one role several agent IDs.
const MAX_NAME: usize = 63;

/// What every connection shares.
pub struct Door {
    gate: Arc<Gate>,
    upstream: Arc<Upstream>,
    tls: Option<SharedTls>,
    pass_through: bool,
    allow_cleartext_passwords: bool,
    pub cancels: Arc<Cancels>,
    pub limits: Limits,
    seats: Arc<Seats>,
    failures: Failures,
}

/// A login that Postgres has accepted.
struct Admitted {
    caller: Arc<Caller>,
    server: Peer,
    machine: Machine,
    cancel: Registration,
    seat: Seat,
}

impl Door {
    pub fn new(settings: &Settings, gate: Arc<Gate>) -> Self {
        Self {
            upstream: Arc::new(gate.upstream.clone()),
            gate,
            tls: settings.tls.clone(),
            pass_through: settings.pass_through,
            allow_cleartext_passwords: settings.allow_cleartext_passwords,
            cancels: Arc::default(),
            limits: settings.limits,
            seats: Seats::new(settings.limits),
            failures: Failures::new(settings.limits),
        }
    }

    pub async fn serve(&self, stream: Box<dyn Io>, address: Option<IpAddr>) {
        let peer = Peer::new(stream);
        self.serve_client(Client { peer, address, encrypted: false, proved: None }).await;
    }

    pub async fn serve_client(&self, client: Client) {
        // Boxed, or the login's large future would be part of every idle connection.
        if let Some(relay) = Box::pin(self.log_in(client)).await {
            relay.run().await;
        }
    }

    async fn log_in(&self, mut client: Client) -> Option<Box<Relay>> {
        let limit = self.limits.login_timeout;
        let admitted = tokio::time::timeout(limit, self.admit(&mut client)).await;
        let mut last_words = BytesMut::new();
        match admitted.unwrap_or_else(|_| {
            let message = format!(
                "canceling authentication due to timeout after {limit:?} (--login-timeout)"
            );
            Err(Rejection::fatal("57014", message))
        }) {
            Ok(admitted) => return admitted.map(|admitted| admitted.into_relay(client)),
            Err(Rejection::Report(report)) => report.write(&mut last_words, Encoding::UTF8),
            Err(Rejection::Postgres(frame)) => last_words.extend_from_slice(&frame),
            Err(Rejection::Io(error)) => tracing::debug!(%error, "a login ended early"),
        }
        let _ = tokio::time::timeout(limit, client.peer.write(&last_words)).await;
        None
    }

    /// `None` for a cancel request.
    async fn admit(&self, client: &mut Client) -> Result<Option<Admitted>, Rejection> {
        // One certificate for the whole login, since SCRAM is bound to it.
        let tls = self.tls.as_ref().map(|tls| tls.load_full());
        let (mut parameters, secret_length) = match client.negotiate(tls.as_deref()).await? {
            Opening::Startup { parameters, cancel_secret_length } => {
                (parameters, cancel_secret_length)
            }
            Opening::Cancel { process_id, secret } => {
                return Ok(self.cancels.cancel(process_id, secret).await.map(|()| None)?);
            }
        };
        // A call of the API that has got this far began before the drain.
        let last_open = if client.proved.is_some() { Stage::Draining } else { Stage::Serving };
        if self.gate.drain.stage() > last_open {
            return Err(Rejection::fatal("57P03", "pghold is shutting down"));
        }
        let (user, database) = names(&mut parameters)?;
        let takes_cleartext =
            client.is_local() || client.encrypted || self.allow_cleartext_passwords;
        let identity = client.proved.clone().or_else(|| self.gate.tokens.load().by_name(&user));
        let identity = identity.filter(|identity| identity.allows(Scope::QueryExecute));
        let (mut upstream, mut seat) = (self.upstream.clone(), None);
        let origin = (client.address, user.clone());
        if let Some(identity) = &identity {
            // The right token always gets in, or a stale copy of an agent would lock out the others.
            if client.proved.is_none()
                && !client.prove_token(identity, tls.as_deref(), takes_cleartext).await?
            {
                self.failures.check(&origin)?;
                self.failures.count(origin);
                return Err(password::wrong_token(&user));
            }
            seat = Some(self.seats.take(&user)?);
            if let Some(url) = &identity.upstream {
                upstream = Arc::new(
                    upstream
                        .sibling(url)
                        .map_err(|cause| backend::unreachable(&upstream, &cause))?,
                );
            }
        } else if !self.pass_through || client.proved.is_some() {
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
            self.failures.check(&origin)?;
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
        let way = (upstream.clone(), login);
        let caller = Caller::new(self.gate.clone(), agent, way, database, identity.clone());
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
            self.failures.count(origin);
        }
        let logged_in = logged_in?;
        let seat = seat.map_or_else(|| self.seats.take(&caller.agent.id), Ok)?;
        self.greet((caller, seat), logged_in, upstream, secret_length).await.map(Some)
    }

    /// Prepares the client's greeting from the server's, up to ReadyForQuery.
    async fn greet(
        &self,
        (caller, seat): (Caller, Seat),
        LoggedIn { mut server, route, client }: LoggedIn,
        upstream: Arc<Upstream>,
        secret_length: usize,
    ) -> Result<Admitted, Rejection> {
        let mut machine = Machine::new();
        machine.sizes = self.limits.sizes;
        Authentication::Ok.encode(&mut machine.to_client)?;
        let mut greeting = Greeting { server: &mut server, machine: &mut machine };
        let ready = match greeting.until_ready().await {
            Err(Rejection::Postgres(error)) => {
                return Err(Rejection::Postgres([&machine.to_client[..], &error].concat().into()));
            }
            ready => ready?,
        };
        let (process_id, secret) = ready.key;
        let list_backend = caller.list_backend(&upstream, process_id);
        // Boxed, as it is large and seldom does more than look at a cache.
        Box::pin(self.vet(&caller, client.as_ref(), &mut greeting, process_id)).await?;
        let backend = Backend { upstream, route, process_id, secret };
        let cancel = self.cancels.register(backend, list_backend, secret_length)?;
        let (process_id, secret) = cancel.key();
        frame::put(&mut machine.to_client, b'K', &[&process_id.to_be_bytes(), &secret]);
        machine.to_client.extend_from_slice(&ready.frame);
        Ok(Admitted { caller: Arc::new(caller), server, machine, cancel, seat })
    }

    /// Refuses a connection on which pghold could not keep its promises.
    async fn vet(
        &self,
        Caller { agent, upstream, login, database, .. }: &Caller,
        client: Option<&Upstream>,
        greeting: &mut Greeting<'_>,
        pid: i32,
    ) -> Result<(), Rejection> {
        let failed = |cause| backend::unreachable(upstream, &cause);
        upstream.check_target(greeting).await.map_err(failed)?;
        let pooling = upstream
            .pooling_for(greeting, pid, (login, client), database)
            .await
            .map_err(|cause| {
                let cause =
                    format!("cannot tell whether it is a pooler in transaction mode: {cause}");
                backend::unreachable(upstream, &cause)
            })?;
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
                true => greeting.names().await.map_err(failed)?,
                false => (login.user.clone(), database.clone()),
            };
        state_db_check.check_login(upstream, login, &role, &database).await.map_err(|exposed| {
            tracing::warn!(agent = agent.id, "refusing a login: {exposed}");
            Report::fatal("42501", exposed.to_string()).with_hint(StateDbExposed::FIX).into()
        })
    }
}

impl Admitted {
    fn into_relay(self, client: Client) -> Box<Relay> {
        let slow_path = SlowPath::new(self.caller.clone());
        let link = Link {
            client: Side::new(client.peer.stream, client.peer.input[..].into()),
            is_call: client.proved.is_some(),
            server: Side::new(self.server.stream, self.server.input[..].into()),
            machine: self.machine,
            lock_timeout: self.caller.gate.lock_timeout,
            screen: FastPath::new(self.caller, slow_path.flags()),
            withheld: None,
            now: Timestamp::now(),
        };
        Box::new(Relay::new(link, slow_path, self.cancel, self.seat))
    }
}

/// The user and the database, with what cannot be relayed refused.
fn names(parameters: &mut BTreeMap<String, String>) -> Result<(String, Option<String>), Rejection> {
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
