//! The stream type that every kind of connection shares.

use tokio::io::{AsyncRead, AsyncWrite};

/// A byte stream: TCP, a Unix socket, or TLS.
pub trait Io: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}
