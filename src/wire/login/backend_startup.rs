//! Reads what Postgres sends between AuthenticationOk and ReadyForQuery, and runs pghold's checks
//! on the connection before the client gets its own ReadyForQuery.

use std::io;

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};

use super::peer::{Peer, Rejection};
use crate::upstream::{SessionError, SimpleQuery};
use crate::wire::protocol::frame::{self, Frame, Reader};
use crate::wire::protocol::machine::Machine;

pub struct BackendStartup<'a> {
    pub server: &'a mut Peer,
    /// Its `to_client` collects the messages to pass on, such as ParameterStatus.
    pub machine: &'a mut Machine,
}

/// The messages up to a ReadyForQuery that are not passed straight to the client.
#[derive(Default)]
pub struct Ready {
    /// The process ID and the secret of BackendKeyData.
    pub key: (i32, i32),
    pub frame: Bytes,
    row: Vec<String>,
}

impl BackendStartup<'_> {
    /// An error ends the login, so nothing after it is read.
    pub async fn until_ready(&mut self) -> Result<Ready, Rejection> {
        let mut ready = Ready::default();
        loop {
            let bytes = self.server.frame().await?;
            let mut body = Frame { bytes: &bytes }.body();
            match (Frame { bytes: &bytes }).tag() {
                b'E' => return Err(Rejection::Postgres(bytes)),
                b'Z' => return Ok(Ready { frame: bytes, ..ready }),
                b'K' => ready.key = (body.u32()?.cast_signed(), body.u32()?.cast_signed()),
                b'D' => {
                    let values = body.list(Reader::value)?.into_iter();
                    let text =
                        |value: Option<_>| String::from_utf8_lossy(value.unwrap_or_default());
                    ready.row = values.map(|value| text(value).into_owned()).collect();
                }
                b'T' | b'C' => {}
                tag => {
                    if tag == b'S' {
                        self.machine.settings.report(body.cstr()?, body.cstr()?, true);
                    }
                    self.machine.to_client.extend_from_slice(&bytes);
                }
            }
        }
    }

    /// The role and the database that the connection actually has.
    pub async fn user_and_database(&mut self) -> Result<(String, String), SessionError> {
        // In hex, so that the result does not depend on client_encoding.
        const NAMES: &str = "SELECT
            pg_catalog.encode(pg_catalog.convert_to(SESSION_USER, 'UTF8'), 'hex'),
            pg_catalog.encode(pg_catalog.convert_to(pg_catalog.current_database(), 'UTF8'), 'hex')";
        let row = self.last_row(NAMES).await?;
        let name = |column: usize| String::from_utf8(hex::decode(row.get(column)?).ok()?).ok();
        let unnamed = || io::Error::other("the server does not name its role and database");
        Ok(name(0).zip(name(1)).ok_or_else(unnamed)?)
    }
}

#[async_trait]
impl SimpleQuery for BackendStartup<'_> {
    async fn last_row(&mut self, sql: &str) -> Result<Vec<String>, SessionError> {
        let mut query = BytesMut::new();
        frame::put(&mut query, b'Q', &[sql.as_bytes(), &[0]]);
        self.server.write(&query).await?;
        match self.until_ready().await {
            Ok(ready) => Ok(ready.row),
            Err(Rejection::Postgres(bytes)) => {
                // The reply was not read to its end, so the connection must not be used again.
                let field = |kind| {
                    String::from_utf8_lossy(frame::field(Frame { bytes: &bytes }, kind)).into()
                };
                Err(SessionError::Server { code: field(b'C'), message: field(b'M') })
            }
            Err(Rejection::Io(error)) => Err(error.into()),
            Err(Rejection::Report(_)) => Err(io::Error::other("it breaks the protocol").into()),
        }
    }
}
