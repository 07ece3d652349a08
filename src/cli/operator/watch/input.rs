//! Lines from standard input, and forgetting what a terminal has had typed into it.

use std::io::{self, IsTerminal, stdin};
use std::os::fd::AsFd;
use std::time::Duration;

use ratatui::crossterm::terminal;
use tokio::io::AsyncReadExt;
use tokio::net::unix::pipe::Receiver;

/// The most input that is buffered.
const MAX_AHEAD: usize = 64 * 1024;
/// A terminal with no input for this long has none waiting.
const QUIET: Duration = Duration::from_millis(30);

pub struct Input {
    pub is_terminal: bool,
    pipe: tokio::io::Stdin,
    unused: Vec<u8>,
}

impl Input {
    pub fn new() -> Self {
        Self { is_terminal: stdin().is_terminal(), pipe: tokio::io::stdin(), unused: Vec::new() }
    }

    /// `None` at the end of input. Text that no line break ends is not an answer.
    pub async fn line(&mut self) -> io::Result<Option<String>> {
        loop {
            if let Some(end) = self.unused.iter().position(|&byte| byte == b'\n') {
                let line: Vec<u8> = self.unused.drain(..=end).collect();
                return Ok(Some(String::from_utf8_lossy(&line).trim().to_owned()));
            }
            if self.unused.len() >= MAX_AHEAD {
                return Err(io::Error::other("the line is too long to be an answer"));
            }
            if !self.fill().await? {
                return Ok(None);
            }
        }
    }

    /// Waits for the end of a pipe, or for `q` as its next line. Other lines are kept.
    pub async fn end(&mut self) -> io::Result<()> {
        while !(self.unused.starts_with(b"q") && self.unused.contains(&b'\n')) {
            if self.unused.len() >= MAX_AHEAD {
                std::future::pending::<()>().await;
            }
            if !self.fill().await? {
                break;
            }
        }
        Ok(())
    }

    /// Forgets what has been typed on a terminal so far.
    pub async fn forget(&mut self) -> io::Result<()> {
        if self.is_terminal {
            self.unused.clear();
            // Only in raw mode does a terminal give up a line that Enter has not ended.
            let _raw = RawMode::enter()?;
            drain().await?;
        }
        Ok(())
    }

    async fn fill(&mut self) -> io::Result<bool> {
        let mut bytes = [0; 4096];
        let length = match self.is_terminal {
            true => read_terminal(&mut bytes).await?,
            false => self.pipe.read(&mut bytes).await?,
        };
        self.unused.extend(&bytes[..length]);
        Ok(length > 0)
    }
}

/// Reads a terminal in raw mode until it has nothing more.
pub async fn drain() -> io::Result<()> {
    while let Ok(read) = tokio::time::timeout(QUIET, read_terminal(&mut [0; 4096])).await {
        if read? == 0 {
            break;
        }
    }
    Ok(())
}

/// Reads only once there is input, so that no read is left waiting if this is dropped.
async fn read_terminal(bytes: &mut [u8]) -> io::Result<usize> {
    // This leaves the descriptor blocking, as the shell that shares it expects. It is registered
    // anew for each read, so that "readable" is never stale.
    let terminal = Receiver::from_owned_fd_unchecked(stdin().as_fd().try_clone_to_owned()?)?;
    terminal.readable().await?;
    terminal.try_read(bytes)
}

/// Lasts until it is dropped.
pub struct RawMode(());

impl RawMode {
    pub fn enter() -> io::Result<Self> {
        terminal::enable_raw_mode().map(Self)
    }
}

impl Drop for RawMode {
    fn drop(&mut self) {
        let _ = terminal::disable_raw_mode();
    }
}
