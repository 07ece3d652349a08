//! Who is on a connection, and to which database.

use std::sync::{Arc, OnceLock};

use jiff::Timestamp;

use super::connection::Stop;
use super::refusal::Refusal;
use super::shared::catalog_cache::CatalogCache;
use super::shared::gate::Gate;
use crate::approval::{Agent, StatementRecord};
use crate::policy::{Decision, Identity, Policy, Scope};
use crate::recovery::Recovery;
use crate::risk::{self, Assessment, Operation, RiskLevel};
use crate::sql::{Script, Syntax, quote_ident, quote_literal};
use crate::store::{ConnectionId, StoreError, Suspension};
use crate::upstream::{
    Identified, Isolated, LoginName, ServerIdentity, Session, SessionError, Upstream,
};

/// Allowed with no row limit and no snapshot.
pub const ALLOWED_OUTRIGHT: Decision = Decision::Allow { max_rows: None, snapshot: false };

pub struct Caller {
    pub gate: Arc<Gate>,
    pub agent: Agent,
    pub upstream: Arc<Upstream>,
    /// What it is logged in to Postgres with: the URL's user, or its own if it passed through.
    pub login: LoginName,
    /// `host:port` of the Postgres server.
    pub server: String,
    pub database: String,
    /// The token that it logged in with; `None` for a pass-through login.
    pub token: Option<Arc<Identity>>,
    /// Looked up at first use, so that a failed login leaves nothing behind.
    catalog_cache: OnceLock<Arc<CatalogCache>>,
    /// Asked for before the first statement that could need a request.
    identified: OnceLock<Identified>,
    /// For the role that would undo its statements.
    recovery: OnceLock<Recovery>,
    /// Refuses every snapshot, while that role cannot be asked for.
    without_undo: OnceLock<Recovery>,
    /// Set when a grant is tied to the connection.
    pub connection: OnceLock<ConnectionId>,
}

#[derive(Debug, thiserror::Error)]
enum NoUndo {
    #[error("undo connects by --upstream, which leads to another server than this login")]
    OtherServer,
    #[error("undo connects by --upstream, which cannot log in to this database now: {0}")]
    Unreachable(#[from] SessionError),
}

impl Caller {
    pub fn new(
        gate: Arc<Gate>,
        agent: Agent,
        (upstream, login): (Arc<Upstream>, LoginName),
        database: String,
        token: Option<Arc<Identity>>,
    ) -> Self {
        Self {
            gate,
            agent,
            server: upstream.server(),
            upstream,
            login,
            database,
            token,
            catalog_cache: OnceLock::new(),
            identified: OnceLock::new(),
            recovery: OnceLock::new(),
            without_undo: OnceLock::new(),
            connection: OnceLock::new(),
        }
    }

    pub fn connection_id(&self) -> Result<ConnectionId, StoreError> {
        let drawn = ConnectionId::random()?;
        Ok(self.connection.get_or_init(|| drawn).clone())
    }

    pub fn catalog_cache(&self) -> &CatalogCache {
        self.catalog_cache.get_or_init(|| {
            self.gate.catalog_caches.catalog_cache(&self.server, &self.database, &self.login)
        })
    }

    /// Learns which server `session` is on, and who would undo there. It asks once for each connection.
    pub async fn identify(&self, session: &mut dyn Session) -> Result<(), Stop> {
        let identified = match self.identified.get() {
            Some(known) => known,
            None => {
                let found = self.login.identify(session, self.gate.upstream.user()).await?;
                self.identified.get_or_init(|| found)
            }
        };
        if self.recovery.get().is_none() {
            let role = Box::pin(self.find_undo_role(identified)).await;
            let place = match role {
                Err(NoUndo::Unreachable(_)) => &self.without_undo,
                _ => &self.recovery,
            };
            place.get_or_init(|| self.gate.recovery.undone_by(role.map_err(|e| e.to_string())));
        }
        Ok(())
    }

    /// `None` before `identify`.
    pub fn identity(&self) -> Option<&ServerIdentity> {
        self.identified.get().map(|identified| &identified.server)
    }

    /// What takes its snapshots, and checks that its undo would have the rights.
    pub fn recovery(&self) -> &Recovery {
        self.recovery.get().or(self.without_undo.get()).unwrap_or(&self.gate.recovery)
    }

    /// The role of the upstream that `Gate::reach` would choose.
    async fn find_undo_role(&self, own: &Identified) -> Result<String, NoUndo> {
        let (main, tenant) = (&self.gate.upstream, own.server.tenant());
        let main_login = main.login_name();
        if main.server() != self.server || main_login == self.login {
            return Ok(own.role.clone());
        }
        // No pooler chooses the role or the server, so there is no need to ask.
        if own.has_role && own.role == self.login.user && main_login.tenant(main.user()) == *tenant
        {
            return Ok(main_login.user);
        }
        if main_login.may_reach(tenant) {
            let asked = async {
                let mut session = Isolated(main.connect(&self.database).await?);
                main_login.identify(&mut session, "").await
            };
            match asked.await {
                Ok(found) if found.server.matches(&own.server) => return Ok(found.role),
                Err(error) if main_login.apparent_tenant() == *tenant => return Err(error.into()),
                _ => {}
            }
        }
        match self.upstream.login_name() == self.login {
            true => Ok(own.role.clone()),
            false => Err(NoUndo::OtherServer),
        }
    }

    pub fn decide(&self, policy: &Policy, assessment: &Assessment) -> Decision {
        policy.decide(&self.agent.id, &self.database, assessment)
    }

    /// Whether its token would no longer let it in as it did.
    pub fn is_revoked(&self) -> bool {
        self.token.as_ref().is_some_and(|token| {
            let current = self.gate.tokens.load().current(token);
            !current.is_some_and(|now| now.allows(Scope::QueryExecute) && now.logs_in_like(token))
        })
    }

    /// The quarantine or the pause that stops a statement of this level.
    pub fn suspension(&self, level: RiskLevel, now: Timestamp) -> Option<Arc<Suspension>> {
        self.gate.approvals.suspension(&self.agent, now, |suspension| {
            let policy = self.gate.policy.load();
            let stops_reads = match suspension.agent_id {
                Some(_) => policy.quarantine_blocks_safe_queries,
                None => !suspension.allow_reads,
            };
            // An operator's own order holds even where policy only observes.
            (level >= RiskLevel::High || stops_reads)
                && (suspension.by.is_some() || !policy.observe)
        })
    }

    /// The audit record of a statement that has just ended, with `error` if it failed.
    pub fn record<'a>(
        &'a self,
        sql: &'a str,
        (operation, risk_level): (Operation, RiskLevel),
        (started, now): (Timestamp, Timestamp),
        error: Option<&'a str>,
    ) -> StatementRecord<'a> {
        StatementRecord {
            at: started,
            agent: &self.agent,
            database: &self.database,
            sql,
            operation,
            risk_level,
            status: if error.is_some() { "failed" } else { "executed" },
            observed: None,
            duration: now.duration_since(started).unsigned_abs(),
            error,
            approval_id: None,
        }
    }

    pub fn audit(&self, record: &StatementRecord<'_>) {
        self.gate.approvals.audit().statement(record);
    }

    /// A setting in the startup message is judged like a SET. It cannot be held, so it must be allowed.
    pub fn vet_startup_setting(&self, name: &str, value: &str) -> Result<(), Box<Refusal>> {
        let policy = self.gate.policy.load();
        let parts: Vec<String> = name.to_lowercase().split('.').map(quote_ident).collect();
        let sql = format!("SET {} = {}", parts.join("."), quote_literal(value));
        let allowed = |statement| {
            matches!(self.decide(&policy, &risk::assess(statement)), Decision::Allow { .. })
        };
        let script = Script::parse(sql.as_bytes(), Syntax::default());
        if policy.observe
            || script.as_ref().is_ok_and(|script| script.statements.iter().all(allowed))
        {
            return Ok(());
        }
        let message = format!("policy does not let \"{name}\" be set at login");
        Err(Refusal::unable(message, "Connect without it, and ask for it with SET.").into())
    }
}
