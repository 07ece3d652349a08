//! Classified messages by their shape: their tokens, without comments or literal values.
//!
//! When the cache is full it is emptied. That costs one parse for each shape that is
//! still in use, and saves all bookkeeping on a hit.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};

use dashmap::DashMap;

use super::classified::Classified;

const SEEN_ONCE_SLOTS: usize = 16 * 1024;
const CACHE_BYTES: usize = 16 * 1024 * 1024;
/// About what one assessment takes beyond the names in it.
const ASSESSMENT_BYTES: usize = 512;

pub struct ShapeCache {
    by_shape: DashMap<Box<[u8]>, Arc<Classified>, foldhash::fast::RandomState>,
    bytes: AtomicUsize,
    /// Hashes of the shapes seen once. A shape is cached only when it is seen again,
    /// so one that never repeats takes no memory and evicts nothing.
    seen_once: Box<[AtomicU32]>,
}

impl Default for ShapeCache {
    fn default() -> Self {
        let seen_once = (0..SEEN_ONCE_SLOTS).map(|_| AtomicU32::default()).collect();
        Self { by_shape: DashMap::default(), bytes: AtomicUsize::default(), seen_once }
    }
}

impl ShapeCache {
    #[inline]
    pub fn get(&self, shape: &[u8]) -> Option<Arc<Classified>> {
        self.by_shape.get(shape).map(|classified| classified.clone())
    }

    pub fn insert(&self, shape: &[u8], classified: &Arc<Classified>) {
        let hash = self.by_shape.hasher().hash_one(shape);
        let (slot, mark) = (&self.seen_once[hash as usize % SEEN_ONCE_SLOTS], (hash >> 32) as u32);
        if slot.swap(mark, Ordering::Relaxed) != mark {
            return;
        }
        let statements = classified.assessments.as_ref().map_or(1, |all| all.len());
        let size = 2 * shape.len() + statements * ASSESSMENT_BYTES;
        if self.bytes.fetch_add(size, Ordering::Relaxed) > CACHE_BYTES {
            self.bytes.store(size, Ordering::Relaxed);
            self.by_shape.clear();
        }
        self.by_shape.insert(shape.into(), classified.clone());
    }
}
