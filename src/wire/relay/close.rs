//! Closes a client's socket so that it reads pghold's last error.
//!
//! The rest of an oversized message is read and discarded first, so that a client that is still
//! sending gets to read the error.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use crate::upstream::Io;

/// The limit for the whole close, however slowly the client reads or sends.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(60);
/// After this long without input, the client is taken to have stopped sending. The first applies in
/// the middle of a message, and the second after its end.
const IDLE_WITHIN_MESSAGE: Duration = Duration::from_secs(3);
const IDLE_AFTER_MESSAGE: Duration = Duration::from_millis(250);
/// How long input is still discarded after the close, since unread input causes a reset.
const LINGER: Duration = Duration::from_secs(5);

/// Sends `unsent`, and closes. `unread` is set if a message was refused, to the number of its bytes
/// that have yet to arrive.
pub async fn client(mut stream: Box<dyn Io>, unsent: &[u8], unread: Option<usize>) {
    let close = async {
        stream.write_all(unsent).await?;
        stream.flush().await?;
        // If the connection closes while libpq is still sending, it never shows the error.
        if let Some(unread) = unread {
            discard(&mut stream, unread).await?;
        }
        stream.shutdown().await
    };
    let _ = timeout(CLOSE_TIMEOUT, close).await;
    if unread.is_some() {
        let _ = timeout(LINGER, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
    }
}

/// Reads until the client stops sending.
async fn discard(stream: &mut Box<dyn Io>, mut unread: usize) -> io::Result<()> {
    let mut buffer = vec![0; 64 * 1024];
    loop {
        let idle = if unread > 0 { IDLE_WITHIN_MESSAGE } else { IDLE_AFTER_MESSAGE };
        match timeout(idle, stream.read(&mut buffer)).await.unwrap_or(Ok(0))? {
            0 => return Ok(()),
            read => unread = unread.saturating_sub(read),
        }
    }
}
