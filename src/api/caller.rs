//! Who is calling, and what they may see.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use jiff::Timestamp;

use super::error::ApiError;
use crate::gate::Gate;
use crate::policy::{Identity, SCOPES, Scope};
use crate::store::Approval;

/// The holder of a valid bearer token.
pub struct Caller {
    pub identity: Arc<Identity>,
    pub gate: Arc<Gate>,
}

impl FromRequestParts<Arc<Gate>> for Caller {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, gate: &Arc<Gate>) -> Result<Self, ApiError> {
        let refuse = |message| ApiError::new(StatusCode::UNAUTHORIZED, "unauthorized", message);
        let header = parts.headers.get(header::AUTHORIZATION);
        let (_, secret) = header
            .and_then(|value| str::from_utf8(value.as_bytes()).ok()?.split_once(' '))
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
            .ok_or_else(|| refuse("send a token in the header `Authorization: Bearer TOKEN`"))?;
        let identity = gate.tokens.load().by_secret(secret.trim());
        let identity = identity.ok_or_else(|| refuse("this gateway does not know that token"))?;
        Ok(Self { identity, gate: Arc::clone(gate) })
    }
}

impl Caller {
    pub fn require(&self, scope: Scope) -> Result<(), ApiError> {
        if self.identity.allows(scope) {
            return Ok(());
        }
        let name = &self.identity.name;
        let scope = SCOPES.iter().find(|(_, grants)| *grants == [scope]).map_or("admin:*", |s| s.0);
        Err(ApiError::forbidden(format!("the token {name:?} lacks the scope {scope}")))
    }

    /// Finds an approval in the caller's workspace.
    pub async fn approval(&self, name: &str) -> Result<Approval, ApiError> {
        let found = self.gate.approvals.find(&self.identity.workspace, name, Timestamp::now());
        found.await?.ok_or_else(|| {
            ApiError::not_found(format!("no approval has the ID, snapshot ID or code {name:?}"))
        })
    }
}
