//! SIGTERM and SIGINT, which take `serve` through the stages of its drain.

use std::time::Duration;

use anyhow::{Context, Result};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::sleep;

use crate::drain::{Drain, Stage};

/// How long cancelled work is given to roll back and to say so.
const ROLLBACK_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Signals {
    terminate: Signal,
    interrupt: Signal,
}

impl Signals {
    /// From here on a signal does not end the process.
    pub fn catch() -> Result<Self> {
        let catch = |kind| signal(kind).context("cannot handle signals");
        Ok(Self {
            terminate: catch(SignalKind::terminate())?,
            interrupt: catch(SignalKind::interrupt())?,
        })
    }

    /// Returns after a signal, once the work has ended. Each further signal cuts a wait short.
    pub async fn drain(&mut self, drain: &Drain, timeout: Duration) {
        self.next().await;
        drain.advance(Stage::Draining);
        tracing::info!("draining for up to {timeout:?}; a second signal stops at once");
        if !self.emptied(drain, timeout).await {
            tracing::warn!("cancelling {} connections and requests", drain.busy());
        }
        drain.advance(Stage::Ending);
        self.emptied(drain, ROLLBACK_TIMEOUT).await;
    }

    async fn emptied(&mut self, drain: &Drain, timeout: Duration) -> bool {
        tokio::select! {
            () = drain.emptied() => true,
            () = sleep(timeout) => false,
            () = self.next() => false,
        }
    }

    pub async fn next(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}
