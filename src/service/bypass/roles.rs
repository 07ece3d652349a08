//! Which roles are agents', on which servers, and how pghold can look at each.

use std::collections::{BTreeMap, HashMap};

use super::{Scope, Settings};
use crate::approval::Agent;
use crate::catalog::{self, Login};
use crate::policy::{self, DEFAULT_WORKSPACE, Tokens};
use crate::upstream::{Isolated, SessionError, Upstream};

pub struct Server {
    /// What to look with: `--upstream` on its own server, else a token's URL.
    pub upstream: Upstream,
    pub roles: BTreeMap<String, Role>,
}

#[derive(Default)]
pub struct Role {
    /// Whom to name in an alert: the first agent with this role in each workspace.
    pub agents: Vec<Agent>,
    /// A token's URL, for asking as the role itself.
    pub upstream: Option<Upstream>,
}

#[derive(Debug, thiserror::Error)]
pub enum Blind {
    #[error(
        "it is behind a pooler or a proxy, which hides the process IDs of pghold's connections"
    )]
    Pooled,
    #[error(transparent)]
    Failed(#[from] SessionError),
}

/// The servers that have a role to watch.
pub fn watched(
    main: &Upstream,
    tokens: &Tokens,
    pass_through: &[String],
    settings: &Settings,
) -> Vec<Server> {
    let mut servers = BTreeMap::new();
    let mut add = |upstream: &Upstream, role: &str, id: &str, workspace: &str| {
        if settings.ignored.iter().any(|ignored| ignored == role) {
            return;
        }
        let server = servers.entry(upstream.server()).or_insert_with(|| Server {
            upstream: if upstream.server() == main.server() { main } else { upstream }.clone(),
            roles: BTreeMap::new(),
        });
        let watched = server.roles.entry(role.to_owned()).or_default();
        if upstream.user() == role {
            watched.upstream.get_or_insert_with(|| upstream.clone());
        }
        if watched.agents.iter().all(|agent| agent.workspace != workspace) {
            watched.agents.push(Agent { id: id.to_owned(), workspace: workspace.to_owned() });
        }
    };
    let mut parsed = HashMap::new();
    for token in tokens.identities().iter().filter(|t| t.allows(policy::Scope::QueryExecute)) {
        let Some(url) = &token.upstream else { continue };
        if let Ok(upstream) = parsed.entry(url).or_insert_with(|| main.sibling(url))
            && (upstream.user() != main.user() || settings.scope == Scope::All)
        {
            add(upstream, upstream.user(), &token.name, &token.workspace);
        }
    }
    let shared = (settings.scope == Scope::All).then_some(main.user());
    for role in pass_through.iter().map(String::as_str).chain(shared) {
        add(main, role, role, DEFAULT_WORKSPACE);
    }
    servers.into_values().collect()
}

impl Server {
    /// Who is logged in as the watched roles. Where a session that `is_ours` does
    /// not know has its origin hidden, a second query as its own role reveals it.
    pub async fn look(&self, is_ours: impl Fn(&Login) -> bool) -> Result<Vec<Login>, Blind> {
        let names: Vec<&str> = self.roles.keys().map(String::as_str).collect();
        let mut logins = look(&self.upstream, &names).await?;
        for (name, role) in &self.roles {
            let unexplained =
                |l: &Login| l.backend.role == *name && l.origin.is_none() && !is_ours(l);
            if let Some(upstream) = &role.upstream
                && logins.iter().any(unexplained)
                && let Ok(revealed) = look(upstream, &[name]).await
            {
                logins.retain(|login| login.backend.role != *name);
                logins.extend(revealed);
            }
        }
        Ok(logins)
    }
}

async fn look(upstream: &Upstream, roles: &[&str]) -> Result<Vec<Login>, Blind> {
    // Connecting again and again would keep a server such as Neon's from scaling to zero.
    if upstream.is_known_pooled() {
        return Err(Blind::Pooled);
    }
    let look = async {
        let (session, way) = upstream.examine(upstream.database()).await?;
        if way.pooled {
            return Err(Blind::Pooled);
        }
        Ok(catalog::logins(&mut Isolated(session), roles).await?)
    };
    let timed = tokio::time::timeout(upstream.connect_timeout().saturating_mul(3), look).await;
    timed.map_err(|elapsed| SessionError::Io(elapsed.into()))?
}
