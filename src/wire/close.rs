//! Closes a client's socket so that it reads pghold's last error.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use crate::upstream::Io;

/// For all of it, however slowly the client reads or sends.
const PATIENCE: Duration = Duration::from_secs(60);
/// A client that is silent for this long has stopped sending: within a message, and after one.
const SILENCE_WITHIN: Duration = Duration::from_secs(3);
const SILENCE_AFTER: Duration = Duration::from_millis(250);
/// How long input is still discarded after the close, since unread input causes a reset.
const LINGER: Duration = Duration::from_secs(5);

/// Sends `unsent`, and closes. If a message was refused, `unread` bytes of it are yet to come.
pub async fn client(mut stream: Box<dyn Io>, unsent: &[u8], unread: Option<usize>) {
    let close = async {
        stream.write_all(unsent).await?;
        stream.flush().await?;
        // If libpq meets the end of the stream while it sends, it never shows the error before it.
        if let Some(unread) = unread {
            discard(&mut stream, unread).await?;
        }
        stream.shutdown().await
    };
    let _ = timeout(PATIENCE, close).await;
    if unread.is_some() {
        let _ = timeout(LINGER, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
    }
}

/// Reads until the client stops sending.
async fn discard(stream: &mut Box<dyn Io>, mut unread: usize) -> io::Result<()> {
    let mut buffer = vec![0; 64 * 1024];
    loop {
        let silence = if unread > 0 { SILENCE_WITHIN } else { SILENCE_AFTER };
        match timeout(silence, stream.read(&mut buffer)).await.unwrap_or(Ok(0))? {
            0 => return Ok(()),
            read => unread = unread.saturating_sub(read),
        }
    }
}
