//! Binds every address and accepts clients, up to a limit on open sockets.

use std::io;
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;

use super::pool::RelayPool;
use super::socket::{Accepted, Listener};
use crate::gate::Gate;
use crate::wire::limits::SPARE_SOCKETS;
use crate::wire::login::authenticator::Authenticator;
use crate::wire::settings::Settings;

/// The port in the name of a Unix socket, when no TCP address gives one.
const DEFAULT_PORT: u16 = 6543;
/// One thread relays for many backends, so a large machine needs no thread for each core.
const MAX_DEFAULT_THREADS: usize = 16;

pub struct Server {
    listeners: Vec<Listener>,
    /// A permit for each client socket, whether or not it has logged in.
    sockets: Arc<Semaphore>,
    relay_pool: RelayPool,
}

impl Server {
    /// Binds every address. Call it within a runtime.
    pub fn bind(settings: Settings, gate: Arc<Gate>) -> Result<Self, String> {
        let (paths, addresses): (Vec<_>, Vec<_>) =
            settings.listen.iter().partition(|address| address.contains('/'));
        let failed =
            |address: &str, error: io::Error| format!("cannot listen on {address}: {error}");
        let mut listeners = Vec::new();
        for address in addresses {
            listeners.push(Listener::tcp(address).map_err(|error| failed(address, error))?);
        }
        let port = listeners
            .first()
            .and_then(|first| first.address.rsplit(':').next()?.parse().ok())
            .unwrap_or(DEFAULT_PORT);
        for path in paths {
            listeners
                .push(Listener::unix(Path::new(path), port).map_err(|error| failed(path, error))?);
        }
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let threads = settings.threads.unwrap_or(cores.min(MAX_DEFAULT_THREADS));
        let relay_pool = RelayPool::start(threads, Authenticator::new(&settings, gate))
            .map_err(|e| format!("cannot start a relay thread: {e}"))?;
        let sockets = Arc::new(Semaphore::new(settings.limits.max_connections + SPARE_SOCKETS));
        Ok(Self { listeners, sockets, relay_pool })
    }

    pub fn relay_pool(&self) -> RelayPool {
        self.relay_pool.clone()
    }

    /// The bound addresses, with real ports in place of 0.
    pub fn addresses(&self) -> Vec<String> {
        self.listeners.iter().map(|listener| listener.address.clone()).collect()
    }

    /// Accepts clients until dropped.
    pub async fn run(self) {
        futures_util::future::join_all(self.listeners.iter().map(|listener| self.accept(listener)))
            .await;
    }

    async fn accept(&self, listener: &Listener) {
        loop {
            match listener.accept().await {
                Ok((client, address)) => self.dispatch(client, address),
                // Most likely the process is out of file descriptors, until some connection ends.
                Err(error) => {
                    tracing::warn!(address = listener.address, %error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }

    fn dispatch(&self, client: Accepted, address: Option<IpAddr>) {
        let authenticator = self.relay_pool.authenticator.clone();
        let Ok(permit) = self.sockets.clone().try_acquire_owned() else {
            return client.refuse(&authenticator.limits.too_many_connections());
        };
        self.relay_pool.spawn(async move {
            match client.register() {
                Ok(stream) => authenticator.serve(stream, address).await,
                Err(error) => tracing::debug!(%error, "a connection ended as it began"),
            }
            drop(permit);
        });
    }
}
