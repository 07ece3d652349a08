//! Graceful shutdown: its stages, and the work that it waits for.
//!
//! A relay asks for the stage each time that it wakes, so that is one load of a
//! value that never changes while serving. It leaves its waker here only once.

use std::collections::HashMap;
use std::future::poll_fn;
use std::sync::atomic::{AtomicU8, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Poll, Waker};

use tokio::sync::Notify;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    Serving,
    /// Nothing new begins, and what has begun may finish.
    Draining,
    /// What is left is cancelled.
    Ending,
}

#[derive(Clone, Default)]
pub struct Drain(Arc<Shared>);

#[derive(Default)]
struct Shared {
    stage: AtomicU8,
    busy: Mutex<Tasks>,
    /// The stage has moved, or the last work has ended.
    changed: Notify,
}

#[derive(Default)]
struct Tasks {
    wakers: HashMap<u64, Waker>,
    entered: u64,
}

/// The gateway does not stop before this is dropped, unless its time runs out.
pub struct Busy {
    drain: Drain,
    id: u64,
}

impl Drain {
    pub fn stage(&self) -> Stage {
        match self.0.stage.load(Ordering::Acquire) {
            0 => Stage::Serving,
            1 => Stage::Draining,
            _ => Stage::Ending,
        }
    }

    pub fn advance(&self, stage: Stage) {
        self.0.stage.fetch_max(stage as u8, Ordering::AcqRel);
        self.tasks().wakers.values().for_each(Waker::wake_by_ref);
        self.0.changed.notify_waiters();
    }

    /// The calling task is woken at each new stage.
    pub async fn enter(&self) -> Busy {
        let waker = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
        let mut tasks = self.tasks();
        tasks.entered += 1;
        let id = tasks.entered;
        tasks.wakers.insert(id, waker);
        Busy { drain: self.clone(), id }
    }

    /// How many connections, requests and operations have yet to end.
    pub fn busy(&self) -> usize {
        self.tasks().wakers.len()
    }

    pub async fn reached(&self, stage: Stage) {
        self.until(|| self.stage() >= stage).await;
    }

    /// For after the drain has begun.
    pub async fn emptied(&self) {
        self.until(|| self.busy() == 0).await;
    }

    /// `None` if the stage came first, and `work` was dropped.
    pub async fn before<T>(&self, stage: Stage, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            done = work => Some(done),
            () = self.reached(stage) => None,
        }
    }

    async fn until(&self, holds: impl Fn() -> bool) {
        loop {
            let changed = self.0.changed.notified();
            if holds() {
                return;
            }
            changed.await;
        }
    }

    fn tasks(&self) -> MutexGuard<'_, Tasks> {
        self.0.busy.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        let mut tasks = self.drain.tasks();
        tasks.wakers.remove(&self.id);
        if tasks.wakers.is_empty() && self.drain.stage() > Stage::Serving {
            self.drain.0.changed.notify_waiters();
        }
    }
}
