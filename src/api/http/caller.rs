//! Who is calling, and what they may see.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, header};
use jiff::Timestamp;

use crate::api::error::ApiError;
use crate::approval::Operator;
use crate::approval::view::{self, ApprovalView};
use crate::gate::Gate;
use crate::policy::{Identity, SCOPES, Scope};
use crate::store::Approval;

pub const WEBSOCKET_PATH: &str = "/api/v1/ws";
/// A browser cannot set a header, so it offers the subprotocols `bearer` and its token.
pub const BEARER: &str = "bearer";

/// The holder of a valid bearer token.
#[derive(Clone)]
pub struct Caller {
    pub identity: Arc<Identity>,
    pub gate: Arc<Gate>,
}

impl FromRequestParts<Arc<Gate>> for Caller {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, gate: &Arc<Gate>) -> Result<Self, ApiError> {
        let secret = secret(&parts.headers)
            .ok_or_else(|| refuse("send a token in the header `Authorization: Bearer TOKEN`"))?;
        Self::by_secret(secret, gate)
    }
}

pub fn secret(headers: &HeaderMap) -> Option<&str> {
    let value = str::from_utf8(headers.get(header::AUTHORIZATION)?.as_bytes()).ok()?;
    let (scheme, secret) = value.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(secret)
}

/// The token that a WebSocket handshake offers as a subprotocol.
pub fn subprotocol_secret(headers: &HeaderMap) -> Option<&str> {
    let offered = headers.get(header::SEC_WEBSOCKET_PROTOCOL)?.to_str().ok()?;
    offered.strip_prefix(BEARER)?.strip_prefix(',')
}

fn refuse(message: &str) -> ApiError {
    ApiError::new(StatusCode::UNAUTHORIZED, "unauthorized", message)
}

impl Caller {
    pub fn by_secret(secret: &str, gate: &Arc<Gate>) -> Result<Self, ApiError> {
        let identity = gate.tokens.load().by_secret(secret.trim());
        let identity = identity.ok_or_else(|| refuse("this gateway does not know that token"))?;
        Ok(Self { identity, gate: Arc::clone(gate) })
    }

    /// Checks the token again. Long-lived connections call this, since tokens can be reloaded.
    pub fn renew(&mut self) -> Result<(), ApiError> {
        let current = self.gate.tokens.load().current(&self.identity);
        self.identity = current.ok_or_else(|| refuse("this token has been revoked or changed"))?;
        Ok(())
    }

    pub fn workspace(&self) -> &str {
        &self.identity.workspace
    }

    pub fn operator<'a>(
        &'a self,
        approver: &'a Option<String>,
        note: &'a Option<String>,
    ) -> Operator<'a> {
        Operator { name: &self.identity.name, approver: approver.as_deref(), note: note.as_deref() }
    }

    /// Sample rows are for operators, and never for the agent that asked.
    pub fn view(&self, approval: &Approval) -> ApprovalView {
        let is_operator = self.identity.allows(Scope::ApprovalRead)
            && self.identity.name != approval.request.agent_id;
        view::approval(approval, is_operator, Timestamp::now())
    }

    pub fn require(&self, scope: Scope) -> Result<(), ApiError> {
        if self.identity.allows(scope) {
            return Ok(());
        }
        let name = &self.identity.name;
        let scope = SCOPES.iter().find(|(_, grants)| *grants == [scope]).map_or("admin:*", |s| s.0);
        Err(ApiError::forbidden(format!("the token {name:?} lacks the scope {scope}")))
    }

    /// Finds an approval that the caller asked for itself, or has the scope for.
    pub async fn own_approval_or(&self, name: &str, scope: Scope) -> Result<Approval, ApiError> {
        let approval = self.approval(name).await?;
        if approval.request.agent_id != self.identity.name {
            self.require(scope)?;
        }
        Ok(approval)
    }

    /// Finds an approval in the caller's workspace.
    pub async fn approval(&self, name: &str) -> Result<Approval, ApiError> {
        let found = self.gate.approvals.find(&self.identity.workspace, name, Timestamp::now());
        found.await?.ok_or_else(|| {
            ApiError::not_found(format!("no approval has the ID, snapshot ID or code {name:?}"))
        })
    }
}
