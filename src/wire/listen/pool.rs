//! The relay threads.
//!
//! A connection stays on one thread, which has its own runtime, so relaying a frame wakes no
//! other thread.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;

use crate::wire::login::authenticator::Authenticator;

/// How long a runtime keeps an idle thread for blocking work. Tokio uses these threads in turn, so
/// with its default of ten seconds a light load keeps alive every thread that a burst started,
/// along with its heap.
pub const SPARE_THREAD_LIFE: Duration = Duration::from_millis(100);

/// The relay threads, which serve both network clients and in-process ones.
#[derive(Clone)]
pub struct RelayPool {
    workers: Arc<[Worker]>,
    pub(in crate::wire) authenticator: Arc<Authenticator>,
}

struct Worker {
    runtime: Handle,
    /// Each connection holds a clone, so the strong count measures the thread's load.
    load: Arc<()>,
    /// Dropping it stops the thread.
    _alive: oneshot::Sender<()>,
}

impl RelayPool {
    pub(super) fn start(threads: usize, authenticator: Authenticator) -> io::Result<Self> {
        let workers = (0..threads).map(|_| Worker::start()).collect::<io::Result<_>>()?;
        Ok(Self { workers, authenticator: Arc::new(authenticator) })
    }

    /// Runs a connection on the thread with the fewest connections.
    pub(in crate::wire) fn spawn(&self, connection: impl Future<Output = ()> + Send + 'static) {
        if let Some(worker) = self.workers.iter().min_by_key(|w| Arc::strong_count(&w.load)) {
            let load = worker.load.clone();
            worker.runtime.spawn(async move {
                connection.await;
                drop(load);
            });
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
