//! The client's or the server's socket during login, read one message at a time.

use std::io;

use bytes::{Bytes, BytesMut};
use pgwire::error::PgWireError;
use pgwire::messages::PgWireBackendMessage;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::upstream::Io;
use crate::wire::protocol::frame::{self, Frame, Violation};
use crate::wire::protocol::report::Report;

/// Postgres's own limit on an authentication message.
const MAX_LOGIN_MESSAGE: usize = 65_535 + frame::HEADER;

pub struct Peer {
    pub stream: Box<dyn Io>,
    pub input: BytesMut,
}

/// Why a login ends without a session.
#[derive(Debug)]
pub enum Rejection {
    /// An error from pghold.
    Report(Box<Report>),
    /// Postgres's own ErrorResponse.
    Postgres(Bytes),
    /// The connection failed, so no error can be sent.
    Io(io::Error),
}

impl Peer {
    pub fn new(stream: Box<dyn Io>) -> Self {
        Self { stream, input: BytesMut::new() }
    }

    pub async fn fill(&mut self) -> io::Result<()> {
        self.input.reserve(512);
        match self.stream.read_buf(&mut self.input).await? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(()),
        }
    }

    pub async fn frame(&mut self) -> Result<Bytes, Rejection> {
        loop {
            match frame::header(&self.input)? {
                Some((_, length)) if length > MAX_LOGIN_MESSAGE => {
                    return Err(Violation::protocol("invalid message length").into());
                }
                Some((_, length)) if length <= self.input.len() => {
                    return Ok(self.input.split_to(length).freeze());
                }
                _ => self.fill().await?,
            }
        }
    }

    pub async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream.write_all(bytes).await?;
        self.stream.flush().await
    }

    pub async fn send(&mut self, message: PgWireBackendMessage) -> Result<(), Rejection> {
        let mut bytes = BytesMut::new();
        message.encode(&mut bytes)?;
        Ok(self.write(&bytes).await?)
    }
}

impl Rejection {
    pub fn fatal(code: &str, message: impl Into<String>) -> Self {
        Report::fatal(code, message).into()
    }

    /// Whether Postgres turned down the role or its password.
    pub fn is_unauthorized(&self) -> bool {
        matches!(self, Self::Postgres(bytes) if frame::field(Frame { bytes }, b'C').starts_with(b"28"))
    }
}

impl From<Report> for Rejection {
    fn from(report: Report) -> Self {
        Self::Report(Box::new(report))
    }
}

impl From<Box<Report>> for Rejection {
    fn from(report: Box<Report>) -> Self {
        Self::Report(report)
    }
}

impl From<io::Error> for Rejection {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl From<Violation> for Rejection {
    fn from(violation: Violation) -> Self {
        Self::fatal(violation.code, violation.message)
    }
}

impl From<PgWireError> for Rejection {
    fn from(error: PgWireError) -> Self {
        Self::fatal("08P01", error.to_string())
    }
}
