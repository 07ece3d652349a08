//! Cancel requests.
//!
//! A client is given its backend's real process ID, but a secret of pghold's. Its cancel requests
//! must come through pghold, because Postgres cannot cancel a statement that is waiting for
//! approval.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use dashmap::DashMap;
use futures_util::FutureExt;
use ring::rand::SecureRandom;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::Notify;

use crate::upstream::{ListedBackend, Route, Upstream};

type Key = (i32, Bytes);

/// The open connections, by the process ID and secret that their clients were given.
#[derive(Default)]
pub struct CancelRegistry {
    entries: DashMap<Key, Arc<Entry>>,
}

/// The address and the real BackendKeyData with which to cancel a backend's statement.
pub struct BackendKey {
    pub upstream: Arc<Upstream>,
    pub route: Route,
    pub process_id: i32,
    pub secret: i32,
}

struct Entry {
    backend: BackendKey,
    requested: Notify,
}

/// One connection's entry, removed on drop.
pub struct CancelRegistration {
    cancels: Arc<CancelRegistry>,
    key: Key,
    entry: Arc<Entry>,
    _listed: ListedBackend,
}

impl CancelRegistry {
    pub fn register(
        self: &Arc<Self>,
        backend: BackendKey,
        listed: ListedBackend,
        secret_length: usize,
    ) -> io::Result<CancelRegistration> {
        let mut secret = vec![0; secret_length];
        ring::rand::SystemRandom::new()
            .fill(&mut secret)
            .map_err(|_| io::Error::other("no random numbers"))?;
        let key = (backend.process_id, Bytes::from(secret));
        let entry = Arc::new(Entry { backend, requested: Notify::new() });
        self.entries.insert(key.clone(), entry.clone());
        Ok(CancelRegistration { cancels: self.clone(), key, entry, _listed: listed })
    }

    /// Forwards a client's cancel request, and returns once Postgres has acted on it. A client
    /// waits for that before it sends its next statement, which the cancel could otherwise hit.
    pub async fn cancel(&self, process_id: i32, secret: Bytes) -> io::Result<()> {
        let Some(entry) = self.entries.get(&(process_id, secret)).map(|entry| entry.clone()) else {
            return Ok(());
        };
        let forwarded = entry.backend.cancel().await;
        // Wake a held statement only now. Otherwise the cancel could hit the SQL that pghold sends
        // to clean up after it.
        entry.requested.notify_one();
        forwarded
    }
}

impl BackendKey {
    async fn cancel(&self) -> io::Result<()> {
        let Self { upstream, route, process_id, secret } = self;
        let forward = async {
            let mut stream = upstream.dial(*route, false).await?.stream;
            let mut request = BytesMut::new();
            postgres_protocol::message::frontend::cancel_request(
                *process_id,
                *secret,
                &mut request,
            );
            stream.write_all(&request).await?;
            stream.flush().await?;
            let _ = stream.read_u8().await;
            Ok(())
        };
        tokio::time::timeout(upstream.connect_timeout(), forward).await?
    }
}

impl CancelRegistration {
    /// The body of the client's BackendKeyData.
    pub fn key(&self) -> (i32, Bytes) {
        self.key.clone()
    }

    /// Sends cancel requests until it is dropped, since Postgres ignores one that arrives between
    /// two commands.
    pub async fn cancel_repeatedly(&self) {
        while self.entry.backend.cancel().await.is_ok() {
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    }

    /// Forgets requests that were for earlier statements.
    pub fn reset(&self) {
        self.requested().now_or_never();
    }

    pub async fn requested(&self) {
        self.entry.requested.notified().await;
    }
}

impl Drop for CancelRegistration {
    fn drop(&mut self) {
        self.cancels.entries.remove(&self.key);
    }
}
