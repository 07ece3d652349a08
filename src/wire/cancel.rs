//! Cancel requests. A client gets its backend's real process ID but a secret of
//! pghold's, since a statement that waits for approval is cancelled here.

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

#[derive(Default)]
pub struct Cancels {
    targets: DashMap<Key, Arc<Target>>,
}

/// A backend, and how to tell it to stop.
pub struct Backend {
    pub upstream: Arc<Upstream>,
    pub route: Route,
    pub process_id: i32,
    pub secret: i32,
}

struct Target {
    backend: Backend,
    requested: Notify,
}

/// One connection's entry, removed on drop.
pub struct Registration {
    cancels: Arc<Cancels>,
    key: Key,
    target: Arc<Target>,
    _tether: ListedBackend,
}

impl Cancels {
    pub fn register(
        self: &Arc<Self>,
        backend: Backend,
        list_backend: ListedBackend,
        secret_length: usize,
    ) -> io::Result<Registration> {
        let mut secret = vec![0; secret_length];
        ring::rand::SystemRandom::new()
            .fill(&mut secret)
            .map_err(|_| io::Error::other("no random numbers"))?;
        let key = (backend.process_id, Bytes::from(secret));
        let target = Arc::new(Target { backend, requested: Notify::new() });
        self.targets.insert(key.clone(), target.clone());
        Ok(Registration { cancels: self.clone(), key, target, _tether: list_backend })
    }

    /// Returns once Postgres has acted. A client waits for that before its next
    /// statement, or the cancel could hit that one.
    pub async fn cancel(&self, process_id: i32, secret: Bytes) -> io::Result<()> {
        let Some(target) = self.targets.get(&(process_id, secret)).map(|target| target.clone())
        else {
            return Ok(());
        };
        let forwarded = target.backend.cancel().await;
        // Only now, so that the signal cannot hit what pghold sends to end the wait.
        target.requested.notify_one();
        forwarded
    }
}

impl Backend {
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

impl Registration {
    /// The body of the client's BackendKeyData.
    pub fn key(&self) -> (i32, Bytes) {
        self.key.clone()
    }

    /// Cancels until dropped, since a cancel that comes between two commands is lost.
    pub async fn insist(&self) {
        while self.target.backend.cancel().await.is_ok() {
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    }

    /// Forgets requests that were for earlier statements.
    pub fn reset(&self) {
        self.requested().now_or_never();
    }

    pub async fn requested(&self) {
        self.target.requested.notified().await;
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.cancels.targets.remove(&self.key);
    }
}
