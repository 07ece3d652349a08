//! Runs pghold's own SQL on the client's connection, without the client seeing the replies.

use std::io;

use async_trait::async_trait;
use bytes::Bytes;

use super::disconnect;
use super::transport::{HIGH_WATER, ReadInterest, Transport};
use crate::gate::{PostgresError, Stop, Transaction};
use crate::sql::{Encoding, Syntax};
use crate::upstream::{Bound, CopySink, Parameter, Row, Session, SessionError};
use crate::wire::protocol::frame::{self, Frame, Reader};

const TEXT_OID: u32 = 25;

/// The replies to pghold's messages, or the first error.
pub type Replies = Result<Vec<Bytes>, PostgresError>;

impl Transport {
    /// Waits for every outstanding reply.
    pub async fn wait_for_replies(&mut self) -> io::Result<()> {
        self.machine.flush();
        while !self.machine.is_caught_up() {
            if self.machine.is_copying_in() {
                self.machine.copy_input(&mut self.client.input).map_err(io::Error::other)?;
            }
            if !self.machine.is_copying_in() {
                self.drive(ReadInterest::None).await?;
            } else if self.client.ended {
                return Err(io::ErrorKind::UnexpectedEof.into());
            } else {
                self.drive(ReadInterest::Frames).await?;
            }
        }
        Ok(())
    }

    /// Collects the replies without sending a Sync, which could commit the client's work.
    pub async fn replies(&mut self) -> io::Result<Replies> {
        self.wait_for_replies().await?;
        let frames = std::mem::take(&mut self.machine.captured.frames);
        Ok(self.take_error().map_or(Ok(frames), Err))
    }

    /// Sends a Sync and collects the replies. Use it within a transaction block, or after ending
    /// one.
    pub async fn synced_replies(&mut self) -> io::Result<Replies> {
        self.machine.own_close();
        self.machine.own_sync();
        self.replies().await
    }

    /// Collects the replies in any transaction state, with a Sync unless that would commit the
    /// client's work. The Sync matters from Postgres 18 on, where a Query that follows an Execute
    /// with no Sync joins its transaction.
    async fn replies_without_commit(&mut self) -> io::Result<Replies> {
        if self.machine.transaction() != Transaction::Implicit {
            return self.synced_replies().await;
        }
        self.machine.own_close();
        self.replies().await
    }

    pub fn take_error(&mut self) -> Option<PostgresError> {
        let bytes = self.machine.captured.error.take()?;
        let text =
            |kind| self.encoding().decode(frame::field(Frame { bytes: &bytes }, kind)).into_owned();
        Some(PostgresError { code: text(b'C'), message: text(b'M'), frame: Some(bytes) })
    }

    pub fn encoding(&self) -> Encoding {
        self.machine.settings.syntax().encoding
    }

    /// Asks the server for the settings that affect lexing, as of this point in a pipeline.
    pub async fn probe_syntax(&mut self) -> Result<(), Stop> {
        self.machine.own_statement(b"SHOW standard_conforming_strings", &[]);
        self.machine.own_statement(b"SHOW client_encoding", &[]);
        let values = rows(&self.replies_without_commit().await??, Encoding::UTF8).concat();
        let [Some(conforming), Some(encoding)] = values.as_slice() else {
            return Err(io::Error::other("Postgres did not show its settings").into());
        };
        let syntax = Syntax {
            standard_conforming_strings: conforming == "on",
            encoding: Encoding::from_name(encoding),
        };
        self.machine.settings.probe(syntax);
        Ok(())
    }

    fn needs_check_interval(&self) -> bool {
        let settings = &self.machine.settings;
        !settings.check_interval_is_current
            && settings.server_version() >= disconnect::SINCE_VERSION
    }

    /// `answer` ends with the row of `disconnect::SHOW`.
    fn note_check_interval(&mut self, answer: &[Row]) {
        let shown = answer.last().and_then(|row| row.first()?.as_deref());
        let settings = &mut self.machine.settings;
        settings.check_interval = shown.and_then(disconnect::interval);
        settings.check_interval_is_current = true;
    }

    /// Reads the check interval if it is out of date. Call it before a client's statement, which
    /// may change the setting again.
    pub async fn learn_check_interval(&mut self) -> Result<(), Stop> {
        if self.needs_check_interval() && self.machine.transaction() != Transaction::Failed {
            let answer = self.own_query(disconnect::SHOW).await?;
            self.note_check_interval(&answer);
        }
        self.machine.settings.check_interval_is_current = false;
        Ok(())
    }

    /// Runs one query. It is safe to call outside a transaction block.
    pub async fn own_query(&mut self, sql: &str) -> Result<Vec<Row>, Stop> {
        self.machine.own_statement(sql.as_bytes(), &[]);
        Ok(rows(&self.replies_without_commit().await??, self.encoding()))
    }

    fn encode_text(&self, text: &str) -> Result<Bytes, SessionError> {
        let encoded = self.encoding().encode(text).ok_or_else(|| SessionError::Server {
            code: "22P05".into(),
            message: "a name has no spelling in this connection's client_encoding; use UTF8".into(),
        })?;
        Ok(Bytes::from(encoded.into_owned()))
    }

    async fn fetch(
        &mut self,
        sql: &str,
        parameters: &[Parameter],
    ) -> Result<Vec<Row>, SessionError> {
        let text = self.encode_text(sql)?;
        self.machine.own_statement(&text, parameters);
        Ok(rows(&self.synced_replies().await??, self.encoding()))
    }
}

#[async_trait]
impl Session for Transport {
    fn server_version(&self) -> u32 {
        self.machine.settings.server_version()
    }

    fn lock_timeout(&self) -> std::time::Duration {
        self.lock_timeout
    }

    async fn query(&mut self, sql: &str, params: &[&str]) -> Result<Vec<Row>, SessionError> {
        let text = |value: &&str| {
            Ok(Parameter {
                type_oid: TEXT_OID,
                binary: false,
                value: Some(self.encode_text(value)?),
            })
        };
        let parameters = params.iter().map(text).collect::<Result<Vec<_>, SessionError>>()?;
        self.fetch(sql, &parameters).await
    }

    async fn query_bound(&mut self, sql: &str, bound: &Bound) -> Result<Vec<Row>, SessionError> {
        self.fetch(sql, &bound.parameters).await
    }

    async fn batch(&mut self, statements: &[&str]) -> Result<(), SessionError> {
        let texts =
            statements.iter().map(|sql| self.encode_text(sql)).collect::<Result<Vec<_>, _>>()?;
        texts.iter().for_each(|text| self.machine.own_statement(text, &[]));
        // Asking here saves a round trip. SHOW does not take the transaction's snapshot.
        let asks = self.needs_check_interval() && !texts.is_empty();
        if asks {
            self.machine.own_statement(disconnect::SHOW.as_bytes(), &[]);
        }
        let replies = self.synced_replies().await??;
        if asks {
            self.note_check_interval(&rows(&replies, Encoding::UTF8));
        }
        Ok(())
    }

    async fn copy_out(&mut self, sql: &str, sink: &mut dyn CopySink) -> Result<(), SessionError> {
        let text = self.encode_text(sql)?;
        self.machine.own_statement(&text, &[]);
        self.machine.own_close();
        self.machine.own_sync();
        // If the sink fails, keep reading so that the connection stays in step with the server.
        let mut stored = Ok(());
        while !self.machine.is_caught_up() {
            self.drive(ReadInterest::None).await?;
            if self.machine.captured.copy.len() >= HIGH_WATER || self.machine.is_caught_up() {
                let chunk = std::mem::take(&mut self.machine.captured.copy).freeze();
                if stored.is_ok() {
                    stored = sink.write(chunk).await;
                }
            }
        }
        self.replies().await??;
        Ok(stored?)
    }
}

fn rows(frames: &[Bytes], encoding: Encoding) -> Vec<Row> {
    let row = |bytes: &Bytes| {
        let frame = Some(Frame { bytes }).filter(|frame| frame.tag() == b'D')?;
        let values = frame.body().list(Reader::value).ok()?;
        Some(values.into_iter().map(|value| Some(encoding.decode(value?).into_owned())).collect())
    };
    frames.iter().filter_map(row).collect()
}
