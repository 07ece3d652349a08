//! Which server, and which of its databases, a connection has reached.
//!
//! The address is not enough: one pooler can serve many projects, and choose among them by the
//! login. Nor is the system identifier, which a branch or a restored copy shares with its origin.

use serde::{Deserialize, Serialize};

use super::session::{Session, SessionError, from_json};

/// The startup options by which Supavisor and Neon's proxy choose a server.
const ROUTING_OPTIONS: [&str; 3] = ["reference", "endpoint", "project"];

/// Its JSON is part of the stored format.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ServerIdentity {
    /// `system_identifier`; `None` where the role may not read it.
    system: Option<String>,
    /// When the postmaster started.
    started: String,
    /// The database's real name. A pooler may offer it under another.
    database: String,
    database_oid: u32,
    tenant: Tenant,
}

/// The parts of a login by which a pooler chooses a server.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Tenant {
    /// `REF`, of the login `postgres.REF`.
    suffix: Option<String>,
    /// Such as `endpoint=ep-1`.
    options: Vec<String>,
}

/// The user name and the options that a connection is opened with.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct LoginName {
    pub user: String,
    /// As in [`Tenant`].
    routing: Vec<String>,
}

/// What the server reports about itself and the session.
pub struct Identified {
    pub server: ServerIdentity,
    /// `session_user`, which a pooler may choose.
    pub role: String,
    /// Whether the `name` given to `identify` is a role on that server.
    pub has_role: bool,
}

impl LoginName {
    /// `options` is the startup parameter of that name.
    pub fn new(user: &str, options: &str) -> Self {
        let words = options.split_whitespace().flat_map(|word| word.split('&'));
        let settings = words.map(|word| word.trim_start_matches("-c").trim_start_matches('-'));
        let routes = |setting: &&str| {
            setting.split_once('=').is_some_and(|(name, _)| ROUTING_OPTIONS.contains(&name))
        };
        Self { user: user.to_owned(), routing: settings.filter(routes).map(Into::into).collect() }
    }

    /// The tenant that this login appears to name. The suffix may really be part of the role's
    /// name.
    pub fn apparent_tenant(&self) -> Tenant {
        let suffix = self.user.rsplit_once(['.', '@']).map(|(_, suffix)| suffix.to_owned());
        Tenant { suffix, options: self.routing.clone() }
    }

    /// The tenant that this login names, given the role that the server reports for it.
    pub fn tenant(&self, role: &str) -> Tenant {
        let apparent = self.apparent_tenant();
        Tenant { suffix: apparent.suffix.filter(|_| self.user != role), ..apparent }
    }

    /// False if the login name alone shows that it leads to another tenant.
    pub fn may_reach(&self, tenant: &Tenant) -> bool {
        let apparent = self.apparent_tenant();
        apparent.options == tenant.options
            && (tenant.suffix.is_none() || apparent.suffix == tenant.suffix)
    }

    /// Asks the server who it is, and whether `name` is one of its roles.
    pub async fn identify(
        &self,
        session: &mut dyn Session,
        name: &str,
    ) -> Result<Identified, SessionError> {
        const SYSTEM: &str =
            "SELECT system_identifier::pg_catalog.text FROM pg_catalog.pg_control_system()";
        #[derive(Deserialize)]
        struct Answer {
            role: String,
            database: String,
            database_oid: u32,
            started: String,
            shows_system: Option<bool>,
            has_role: bool,
        }
        let answer = from_json(&session.query(include_str!("identity.sql"), &[name]).await?)?.pop();
        let Answer { role, database, database_oid, started, shows_system, has_role } =
            answer.ok_or_else(|| std::io::Error::other("the server says nothing of itself"))?;
        // A separate query, since Postgres checks the privilege on a function even if it is not
        // called.
        let system = match shows_system {
            Some(true) => session.query(SYSTEM, &[]).await?.concat().pop().flatten(),
            _ => None,
        };
        let tenant = self.tenant(&role);
        let server = ServerIdentity { system, started, database, database_oid, tenant };
        Ok(Identified { server, role, has_role })
    }
}

impl Tenant {
    pub fn is_named(&self) -> bool {
        *self != Self::default()
    }
}

impl ServerIdentity {
    pub fn database(&self) -> &str {
        &self.database
    }

    pub fn tenant(&self) -> &Tenant {
        &self.tenant
    }

    /// Whether two identities found at the same address are the same database. They still match
    /// after a restart, or a failover to a standby.
    pub fn matches(&self, other: &Self) -> bool {
        let same_origin = match (&self.system, &other.system) {
            (Some(ours), Some(theirs)) => ours == theirs,
            _ => self.database_oid == other.database_oid,
        };
        same_origin
            && self.database == other.database
            && (self.tenant == other.tenant || self.started == other.started)
    }

    /// Whether both are one database of one running postmaster, whatever their addresses.
    pub fn is_same_instance(&self, other: &Self) -> bool {
        self.started == other.started && self.matches(other)
    }

    /// Whether they are certainly not databases of one server, or of its standbys.
    pub fn is_other_server(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.tenant, &other.tenant);
        let differ = |a: &Option<String>, b: &Option<String>| a.is_some() && b.is_some() && a != b;
        differ(&self.system, &other.system)
            || (differ(&ours.suffix, &theirs.suffix) && self.started != other.started)
    }

    /// Like `matches`, where either identity may be missing. Older records have none, and match
    /// any.
    pub fn agree(a: Option<&Self>, b: Option<&Self>) -> bool {
        a.zip(b).is_none_or(|(a, b)| a.matches(b))
    }
}

impl std::fmt::Display for ServerIdentity {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "database {:?}", self.database)?;
        match &self.system {
            Some(system) => write!(f, ", system identifier {system}")?,
            None => write!(f, ", OID {}", self.database_oid)?,
        }
        let mut tenant = self.tenant.suffix.iter().chain(&self.tenant.options);
        tenant.try_for_each(|part| write!(f, ", tenant {part:?}"))
    }
}
