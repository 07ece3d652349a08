//! The tokens file, which gives each client a name, a workspace and scopes.
//!
//! Tokens are compared by their SHA-256, in constant time. No token, hash, verifier or upstream URL
//! appears in an error or in `Debug`.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, OnceLock};

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use subtle::ConstantTimeEq;

use super::document::{Content, Node};

/// The tokens in force.
pub type SharedTokens = Arc<arc_swap::ArcSwap<Tokens>>;

pub const DEFAULT_WORKSPACE: &str = "default";

/// Postgres truncates user names to this length, and a token's name is sent as the user name.
const MAX_NAME_BYTES: usize = 63;

type Hash = [u8; 32];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    QueryExecute,
    QueryAnalyze,
    ApprovalRead,
    ApprovalWrite,
    MetadataRead,
    MetricsRead,
    RestorePrepare,
    RestoreWrite,
    Admin,
}

/// Every scope that a token can be given, with what it grants.
pub const SCOPES: [(&str, &[Scope]); 14] = [
    ("query:execute", &[Scope::QueryExecute]),
    ("query:analyze", &[Scope::QueryAnalyze]),
    ("query:*", &[Scope::QueryExecute, Scope::QueryAnalyze]),
    ("approval:read", &[Scope::ApprovalRead]),
    ("approval:write", &[Scope::ApprovalWrite]),
    ("approval:*", &[Scope::ApprovalRead, Scope::ApprovalWrite]),
    ("metadata:read", &[Scope::MetadataRead]),
    ("metadata:*", &[Scope::MetadataRead]),
    ("metrics:read", &[Scope::MetricsRead]),
    ("metrics:*", &[Scope::MetricsRead]),
    ("restore:prepare", &[Scope::RestorePrepare]),
    ("restore:write", &[Scope::RestoreWrite]),
    ("restore:*", &[Scope::RestorePrepare, Scope::RestoreWrite]),
    ADMIN,
];
const ADMIN: (&str, &[Scope]) = ("admin:*", &[Scope::Admin]);

#[derive(Debug, Default)]
pub struct Tokens {
    /// In the file's order.
    identities: Vec<Arc<Identity>>,
    names: HashMap<String, Arc<Identity>>,
    /// The operator's token, from the data folder. It is not in `names`, so it cannot be used for a
    /// Postgres login.
    operator: Option<Arc<Identity>>,
}

/// The holder of a token.
pub struct Identity {
    pub name: String,
    /// `default` unless the entry names one.
    pub workspace: String,
    /// A Postgres URL that holds a password: never log it.
    pub upstream: Option<String>,
    scopes: Vec<(&'static str, &'static [Scope])>,
    hash: Hash,
    token: Option<String>,
    /// The SCRAM verifier. Deriving it is deliberately slow, so that waits for the first login.
    verifier: OnceLock<Option<String>>,
}

impl Tokens {
    /// `check_upstream` vets an entry's URL; its error must not repeat the password.
    pub fn parse(
        file: &str,
        text: &str,
        check_upstream: impl Fn(&str) -> Result<(), String>,
    ) -> Result<Self, String> {
        let document = Node::parse(file, text, Content::Secret)?;
        let mut fields = document.fields()?;
        let entries = fields.get("tokens");
        fields.finish()?;
        let entries = entries.ok_or_else(|| document.error("the key \"tokens\" is missing"))?;

        let mut tokens = Self::default();
        let mut hashes = HashSet::new();
        for entry in entries.items() {
            let identity = Arc::new(Identity::read(entry, &check_upstream)?);
            if tokens.names.insert(identity.name.clone(), identity.clone()).is_some() {
                return Err(entry.error("an earlier entry has the same name"));
            }
            if !hashes.insert(identity.hash) {
                return Err(entry.error("an earlier entry has the same token"));
            }
            tokens.identities.push(identity);
        }
        Ok(tokens)
    }

    /// Adds the token that `pghold serve` makes for its operator.
    pub fn with_operator(self, token: &str) -> Self {
        let operator = Identity {
            name: "operator".into(),
            workspace: DEFAULT_WORKSPACE.into(),
            upstream: None,
            scopes: vec![ADMIN],
            hash: sha256(token.as_bytes()),
            token: None,
            verifier: OnceLock::new(),
        };
        Self { operator: Some(Arc::new(operator)), ..self }
    }

    /// The entries of the file.
    pub fn identities(&self) -> &[Arc<Identity>] {
        &self.identities
    }

    pub fn by_name(&self, name: &str) -> Option<Arc<Identity>> {
        self.names.get(name).cloned()
    }

    /// Compares in constant time.
    pub fn by_secret(&self, secret: &str) -> Option<Arc<Identity>> {
        self.by_hash(sha256(secret.as_bytes()))
    }

    /// The current entry for a token that was accepted earlier. Returns `None` if it has been
    /// removed, or moved to another workspace.
    pub fn current(&self, earlier: &Identity) -> Option<Arc<Identity>> {
        self.by_hash(earlier.hash).filter(|now| now.workspace == earlier.workspace)
    }

    fn by_hash(&self, hash: Hash) -> Option<Arc<Identity>> {
        let all = self.operator.iter().chain(&self.identities);
        all.fold(None, |found, one| if one.hash.ct_eq(&hash).into() { Some(one) } else { found })
            .cloned()
    }
}

impl Identity {
    fn read(
        entry: &Node,
        check_upstream: impl Fn(&str) -> Result<(), String>,
    ) -> Result<Self, String> {
        let scope = |node: &Node| node.choice("scope", &SCOPES.map(|scope| (scope.0, scope)));
        let mut fields = entry.fields()?;
        let name = fields.read("name", read_name)?;
        let workspace = fields.read("workspace", read_name)?;
        let scopes = fields.read("scopes", |node| node.each(scope))?;
        let token = fields.read("token", read_word)?;
        let hash = fields.read("hash", read_hash)?;
        let verifier = fields.read("scram", read_verifier)?;
        let upstream = fields.read("upstream", |node| {
            check_upstream(node.text()?).map_err(|cause| node.error(cause))?;
            Ok(node.text()?.to_owned())
        })?;
        fields.finish()?;

        let hash = match (&token, hash, &verifier) {
            (Some(token), None, None) => sha256(token.as_bytes()),
            (None, Some(hash), _) => hash,
            (None, None, _) => return Err(entry.error("needs a \"token\" or a \"hash\"")),
            _ => return Err(entry.error("\"hash\" and \"scram\" stand in for \"token\"; keep one")),
        };
        Ok(Self {
            name: name.ok_or_else(|| entry.error("needs a \"name\""))?,
            workspace: workspace.unwrap_or_else(|| DEFAULT_WORKSPACE.into()),
            upstream,
            scopes: scopes.ok_or_else(|| entry.error("needs \"scopes\""))?,
            hash,
            token,
            verifier: verifier.map_or_else(OnceLock::new, |given| Some(given).into()),
        })
    }

    pub fn allows(&self, scope: Scope) -> bool {
        let mut granted = self.scopes.iter().flat_map(|&(_, granted)| granted);
        granted.any(|&granted| granted == scope || granted == Scope::Admin)
    }

    pub fn scope_names(&self) -> Vec<&'static str> {
        self.scopes.iter().map(|&(name, _)| name).collect()
    }

    /// Compares in constant time.
    pub fn has_secret(&self, secret: &[u8]) -> bool {
        self.hash.ct_eq(&sha256(secret)).into()
    }

    /// Whether both have the same name, token, workspace and upstream. Scopes may differ.
    pub fn logs_in_like(&self, other: &Self) -> bool {
        (&self.name, self.hash, &self.workspace, &self.upstream)
            == (&other.name, other.hash, &other.workspace, &other.upstream)
    }

    /// `SCRAM-SHA-256$...` as Postgres stores it: derived once from a plain
    /// token, or the entry's `scram`. `None` for a bare hash.
    pub fn scram_verifier(&self) -> Option<&str> {
        self.verifier.get_or_init(|| self.token.as_deref().map(scram_verifier)).as_deref()
    }
}

impl std::fmt::Debug for Identity {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Identity")
            .field("name", &self.name)
            .field("workspace", &self.workspace)
            .field("scopes", &self.scope_names())
            .finish_non_exhaustive()
    }
}

/// A token's `hash` in the file.
pub fn token_hash(token: &str) -> String {
    format!("sha256:{}", hex::encode(sha256(token.as_bytes())))
}

/// A token's `scram` in the file.
pub fn scram_verifier(token: &str) -> String {
    postgres_protocol::password::scram_sha_256(token.as_bytes())
}

pub fn check_name(name: &str) -> Result<(), String> {
    if name.is_empty() || name.len() > MAX_NAME_BYTES {
        return Err(format!("must be 1 to {MAX_NAME_BYTES} bytes long"));
    }
    check_word(name)
}

/// Rejects outer spaces and invisible characters. They are pasting mistakes, and would not survive
/// an HTTP header.
pub fn check_word(text: &str) -> Result<(), String> {
    if text != text.trim() || text.contains('\t') || crate::text::printable(text) != text {
        return Err("has a space at one end, or an invisible character".into());
    }
    Ok(())
}

fn read_name(node: &Node) -> Result<String, String> {
    let name = node.text()?;
    check_name(name).map(|()| name.to_owned()).map_err(|cause| node.error(cause))
}

fn read_word(node: &Node) -> Result<String, String> {
    let word = node.text()?;
    check_word(word).map(|()| word.to_owned()).map_err(|cause| node.error(cause))
}

fn read_hash(node: &Node) -> Result<Hash, String> {
    let text = node.text()?.trim().to_ascii_lowercase();
    let hash = text.strip_prefix("sha256:").and_then(|h| hex::decode(h).ok()?.try_into().ok());
    match hash {
        Some(hash) if hash == sha256(b"") => Err(node.error("is the hash of an empty token")),
        Some(hash) => Ok(hash),
        None => Err(node.error("expected \"sha256:\" and 64 hex digits")),
    }
}

fn read_verifier(node: &Node) -> Result<String, String> {
    let text = node.text()?.trim();
    let bytes = |encoded: &str| BASE64.decode(encoded).map_or(0, |decoded| decoded.len());
    match text.split(['$', ':']).collect::<Vec<_>>()[..] {
        ["SCRAM-SHA-256", rounds, salt, stored_key, server_key]
            if rounds.parse::<std::num::NonZeroU32>().is_ok()
                && bytes(salt) > 0
                && [stored_key, server_key].map(bytes) == [size_of::<Hash>(); 2] =>
        {
            Ok(text.to_owned())
        }
        _ => Err(node.error("expected SCRAM-SHA-256$ITERATIONS:SALT$STORED_KEY:SERVER_KEY")),
    }
}

fn sha256(bytes: &[u8]) -> Hash {
    let mut hash = Hash::default();
    hash.copy_from_slice(ring::digest::digest(&ring::digest::SHA256, bytes).as_ref());
    hash
}
