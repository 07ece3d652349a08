//! Asking a client to prove that it knows a password.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use pgwire::api::auth::sasl::scram::{ScramSecret, ScramServerAuth};
use pgwire::messages::PgWireBackendMessage as Backend;
use pgwire::messages::startup::Authentication;

use super::peer::Rejection;
use super::startup::Client;
use crate::policy::Identity;
use crate::wire::protocol::frame::{Frame, Violation};
use crate::wire::protocol::report::Report;
use crate::wire::tls::Tls;

pub const SCRAM: &str = "SCRAM-SHA-256";
pub const SCRAM_PLUS: &str = "SCRAM-SHA-256-PLUS";

impl Client {
    /// Sends an authentication request, and returns the client's answer.
    pub async fn challenge(&mut self, request: Authentication) -> Result<Bytes, Rejection> {
        self.peer.send(Backend::Authentication(request)).await?;
        let answer = self.peer.frame().await?;
        match (Frame { bytes: &answer }).tag() {
            b'p' => Ok(answer),
            tag => Err(Violation::protocol(format!(
                "expected password response, got message type {tag}"
            ))
            .into()),
        }
    }

    pub async fn cleartext_password(&mut self) -> Result<Vec<u8>, Rejection> {
        let answer = self.challenge(Authentication::CleartextPassword).await?;
        Ok(Frame { bytes: &answer }.body().cstr()?.to_vec())
    }

    /// Returns whether the client knows the token. Uses SCRAM if the token has a SCRAM verifier, so
    /// that the token itself is never sent.
    pub async fn prove_token(
        &mut self,
        identity: &Identity,
        tls: Option<&Tls>,
        takes_cleartext: bool,
    ) -> Result<bool, Rejection> {
        match identity.scram_verifier().and_then(scram_secret) {
            Some(secret) => self.scram(secret, tls).await,
            None if takes_cleartext => Ok(identity.has_secret(&self.cleartext_password().await?)),
            None => Err(needs_tls()),
        }
    }

    async fn scram(&mut self, secret: ScramSecret, tls: Option<&Tls>) -> Result<bool, Rejection> {
        let server = tls
            .filter(|_| self.encrypted)
            .map_or_else(ScramServerAuth::new, |tls| tls.scram.clone());
        let binds = server.supports_channel_binding();
        let offered = [binds.then_some(SCRAM_PLUS), Some(SCRAM)]
            .into_iter()
            .flatten()
            .map(String::from)
            .collect();
        let answer = self.challenge(Authentication::SASL(offered)).await?;
        let mut body = Frame { bytes: &answer }.body();
        let (mechanism, first) = (body.cstr()?, body.value()?.unwrap_or_default());
        let expected = if first.starts_with(b"p=") { SCRAM_PLUS } else { SCRAM };
        if mechanism != expected.as_bytes() {
            return Err(Violation::protocol(
                "client selected an invalid SASL authentication mechanism",
            )
            .into());
        }
        let (challenge, server) = server.on_client_first_message_with_secret(first, secret)?;
        let answer = self.challenge(Authentication::SASLContinue(challenge.into())).await?;
        let Ok(signature) = server.on_client_final_message(Frame { bytes: &answer }.body().0)
        else {
            return Ok(false);
        };
        self.peer
            .send(Backend::Authentication(Authentication::SASLFinal(signature.into())))
            .await?;
        Ok(true)
    }
}

pub fn wrong_token(name: &str) -> Rejection {
    tracing::warn!(agent = name, "a login gave the wrong token");
    let report =
        Report::fatal("28P01", format!("password authentication failed for user \"{name}\""));
    report.with_hint("This user is a pghold token's name. Its password is the token.").into()
}

pub fn needs_tls() -> Rejection {
    let report =
        Report::fatal("28000", "this login would send a password in the clear over the network");
    report.with_hint("Connect with TLS (pghold's --tls-cert), or start pghold with --allow-cleartext-passwords.").into()
}

/// Reads `SCRAM-SHA-256$iterations:salt$stored_key:server_key`.
fn scram_secret(verifier: &str) -> Option<ScramSecret> {
    let mut parts = verifier.split(['$', ':']).skip(1);
    let iterations = parts.next()?.parse().ok()?;
    let mut decoded = || STANDARD.decode(parts.next()?).ok();
    Some(ScramSecret::Verifier {
        iterations,
        salt: decoded()?,
        stored_key: decoded()?,
        server_key: decoded()?,
    })
}
