//! rmcp's transport on standard input and output, but with an answer for a line that is not JSON.

use std::io;

use rmcp::service::{RxJsonRpcMessage, TxJsonRpcMessage};
use rmcp::transport::Transport;
use rmcp::transport::async_rw::{AsyncRwTransport, DEFAULT_MAX_LINE_LENGTH};
use rmcp::{ErrorData, RoleServer};
use serde::de::IgnoredAny;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, DuplexStream, Stdout};
use tokio::sync::mpsc;

type Sent = TxJsonRpcMessage<RoleServer>;

pub struct Stdio {
    inner: AsyncRwTransport<RoleServer, DuplexStream, Stdout>,
    malformed: mpsc::Receiver<serde_json::Error>,
}

impl Stdio {
    pub fn open() -> Self {
        let ((valid, read), (report, malformed)) = (tokio::io::duplex(1 << 16), mpsc::channel(1));
        tokio::spawn(filter_malformed(valid, report));
        Self { inner: AsyncRwTransport::new(read, tokio::io::stdout()), malformed }
    }
}

/// Copies standard input to `valid`, except lines that are not JSON, whose errors go to
/// `malformed`. An overlong line is passed on in pieces, for rmcp to refuse.
async fn filter_malformed(
    mut valid: DuplexStream,
    malformed: mpsc::Sender<serde_json::Error>,
) -> Option<()> {
    let (mut input, mut starts_line) = (BufReader::new(tokio::io::stdin()), true);
    loop {
        let (mut piece, mut bounded) =
            (Vec::new(), (&mut input).take(DEFAULT_MAX_LINE_LENGTH as u64));
        bounded.read_until(b'\n', &mut piece).await.ok()?;
        let ends_line = *piece.last()? == b'\n';
        let text = piece.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&piece).trim_ascii();
        let is_checked = starts_line && ends_line && !text.is_empty();
        match is_checked.then(|| serde_json::from_slice::<IgnoredAny>(text)) {
            Some(Err(error)) => malformed.send(error).await.ok()?,
            _ => valid.write_all(&piece).await.ok()?,
        }
        starts_line = ends_line;
    }
}

impl Transport<RoleServer> for Stdio {
    type Error = io::Error;

    fn send(&mut self, message: Sent) -> impl Future<Output = io::Result<()>> + Send + 'static {
        self.inner.send(message)
    }

    async fn receive(&mut self) -> Option<RxJsonRpcMessage<RoleServer>> {
        loop {
            let error = tokio::select! {
                biased;
                Some(error) = self.malformed.recv() => error,
                message = self.inner.receive() => return message,
            };
            let error = ErrorData::parse_error(format!("the line is not JSON: {error}"), None);
            // rmcp may drop this future, and the answer must still go out whole.
            tokio::spawn(self.inner.send(Sent::error(error, None))).await.ok()?.ok()?;
        }
    }

    async fn close(&mut self) -> io::Result<()> {
        self.inner.close().await
    }
}
