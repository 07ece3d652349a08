//! The listening sockets, and the threads that relay.
//!
//! A connection lives on one thread with a runtime of its own, so relaying a
//! frame wakes no other thread.

use std::io::{self, Write};
use std::net::IpAddr;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use socket2::SockRef;
use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};
use tokio::runtime::{Builder, Handle};
use tokio::sync::{Semaphore, oneshot};

use super::limits::{Limits, SPARE_SOCKETS};
use super::login::Door;
use super::report::Report;
use super::startup::SharedTls;
use crate::gate::Gate;
use crate::sql::Encoding;
use crate::upstream::{Io, tune};

/// The port in the name of a Unix socket, when no TCP address gives one.
const DEFAULT_PORT: u16 = 6543;
/// One thread relays for many backends, so a large machine needs no thread for each core.
const MAX_DEFAULT_THREADS: usize = 16;
const BACKLOG: i32 = 1024;

/// How long a runtime keeps a thread for blocking work that has none. Tokio gives work to each
/// in turn, so with its own ten seconds a trickle keeps all that a burst began, and their heaps.
pub const SPARE_THREAD_LIFE: Duration = Duration::from_millis(100);

pub struct Settings {
    /// `host:port`, or the path of a Unix socket or its folder.
    pub listen: Vec<String>,
    pub tls: Option<SharedTls>,
    pub pass_through: bool,
    /// Passwords may cross a network connection that has no TLS.
    pub allow_cleartext_passwords: bool,
    /// Relay threads; `None` chooses by the number of cores.
    pub threads: Option<usize>,
    pub limits: Limits,
}

pub struct Server {
    listeners: Vec<Listener>,
    /// One for each client's socket, whether or not it has logged in.
    sockets: Arc<Semaphore>,
    relay_pool: RelayPool,
}

/// The way to a relay, for a socket or for a client within this process.
#[derive(Clone)]
pub struct RelayPool {
    workers: Arc<[Worker]>,
    pub(super) door: Arc<Door>,
}

struct Listener {
    socket: Socket,
    address: String,
}

enum Socket {
    Tcp(TcpListener),
    /// With its file, which is removed on drop.
    Unix(UnixListener, PathBuf),
}

/// A client's socket on its way to a relay thread.
enum Accepted {
    Tcp(std::net::TcpStream),
    Unix(std::os::unix::net::UnixStream),
}

struct Worker {
    runtime: Handle,
    /// One more owner for each of its connections.
    load: Arc<()>,
    /// Dropping it stops the thread.
    _alive: oneshot::Sender<()>,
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
        let workers = (0..threads)
            .map(|_| Worker::start())
            .collect::<io::Result<_>>()
            .map_err(|e| format!("cannot start a relay thread: {e}"))?;
        let sockets = Arc::new(Semaphore::new(settings.limits.max_connections + SPARE_SOCKETS));
        let door = Door::new(&settings, gate);
        Ok(Self { listeners, sockets, relay_pool: RelayPool { workers, door: Arc::new(door) } })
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
                Ok((client, address)) => self.hand_over(client, address),
                // Most likely out of file descriptors, until some connection ends.
                Err(error) => {
                    tracing::warn!(address = listener.address, %error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }

    fn hand_over(&self, client: Accepted, address: Option<IpAddr>) {
        let door = self.relay_pool.door.clone();
        let Ok(slot) = self.sockets.clone().try_acquire_owned() else {
            return client.turn_away(&door.limits.too_many_connections());
        };
        self.relay_pool.spawn(async move {
            match client.register() {
                Ok(stream) => door.serve(stream, address).await,
                Err(error) => tracing::debug!(%error, "a connection ended as it began"),
            }
            drop(slot);
        });
    }
}

impl RelayPool {
    /// Runs a connection on the thread that has the fewest.
    pub(super) fn spawn(&self, connection: impl Future<Output = ()> + Send + 'static) {
        if let Some(worker) = self.workers.iter().min_by_key(|w| Arc::strong_count(&w.load)) {
            let load = worker.load.clone();
            worker.runtime.spawn(async move {
                connection.await;
                drop(load);
            });
        }
    }
}

impl Accepted {
    /// Without waiting to hear from it, as Postgres does when it cannot fork.
    fn turn_away(self, report: &Report) {
        let mut bytes = BytesMut::new();
        report.write(&mut bytes, Encoding::UTF8);
        let _ = match self {
            Self::Tcp(mut stream) => stream.write(&bytes),
            Self::Unix(mut stream) => stream.write(&bytes),
        };
    }

    /// Ties the socket to the runtime of the calling thread.
    fn register(self) -> io::Result<Box<dyn Io>> {
        match self {
            Self::Unix(stream) => Ok(Box::new(UnixStream::from_std(stream)?)),
            Self::Tcp(stream) => {
                let stream = TcpStream::from_std(stream)?;
                tune(&stream)?;
                Ok(Box::new(stream))
            }
        }
    }
}

impl Listener {
    /// Also gives the client's address, if it has one.
    async fn accept(&self) -> io::Result<(Accepted, Option<IpAddr>)> {
        match &self.socket {
            Socket::Unix(listener, _) => {
                Ok((Accepted::Unix(listener.accept().await?.0.into_std()?), None))
            }
            Socket::Tcp(listener) => {
                let (stream, from) = listener.accept().await?;
                Ok((Accepted::Tcp(stream.into_std()?), Some(from.ip().to_canonical())))
            }
        }
    }

    fn tcp(address: &str) -> io::Result<Self> {
        let listener = std::net::TcpListener::bind(address)?;
        SockRef::from(&listener).listen(BACKLOG)?;
        listener.set_nonblocking(true)?;
        Ok(Self {
            address: listener.local_addr()?.to_string(),
            socket: Socket::Tcp(TcpListener::from_std(listener)?),
        })
    }

    /// In a folder, the socket gets the name that libpq looks for.
    fn unix(path: &Path, port: u16) -> io::Result<Self> {
        let file =
            if path.is_dir() { path.join(format!(".s.PGSQL.{port}")) } else { path.to_owned() };
        let is_socket = file.symlink_metadata().is_ok_and(|found| found.file_type().is_socket());
        if is_socket
            && std::os::unix::net::UnixStream::connect(&file)
                .is_err_and(|e| e.kind() == io::ErrorKind::ConnectionRefused)
        {
            std::fs::remove_file(&file)?;
        }
        Ok(Self {
            address: file.display().to_string(),
            socket: Socket::Unix(UnixListener::bind(&file)?, file),
        })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Socket::Unix(_, file) = &self.socket {
            let _ = std::fs::remove_file(file);
        }
    }
}

impl Worker {
    fn start() -> io::Result<Self> {
        let runtime = Builder::new_current_thread()
            .thread_keep_alive(SPARE_THREAD_LIFE)
            .enable_all()
            .build()?;
        let (alive, stopped) = oneshot::channel();
        let worker =
            Self { runtime: runtime.handle().clone(), load: Arc::default(), _alive: alive };
        std::thread::Builder::new()
            .name("relay".into())
            .spawn(move || runtime.block_on(stopped))?;
        Ok(worker)
    }
}
