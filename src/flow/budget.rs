//! One memory budget for all rings and queues.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// A buffer this small is counted but never refused, so that every link can still be served.
const ALWAYS_GRANTED: usize = 2048;

/// The bytes that rings and queues may take together. It is touched only when one changes size.
#[derive(Debug)]
pub struct Budget {
    limit: usize,
    used: AtomicUsize,
}

impl Budget {
    pub fn new(limit: usize) -> Arc<Budget> {
        Arc::new(Budget { limit, used: AtomicUsize::new(0) })
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }
}

/// One buffer's part of the budget, returned on drop.
#[derive(Debug)]
pub(super) struct Lease {
    budget: Arc<Budget>,
    bytes: usize,
}

impl Lease {
    pub fn new(budget: &Arc<Budget>) -> Lease {
        Lease { budget: budget.clone(), bytes: 0 }
    }

    /// A buffer may grow only while it leaves as much free as it takes. Large buffers therefore
    /// stop growing first, and can't starve small ones.
    pub fn grow_to(&mut self, bytes: usize) -> bool {
        let Budget { limit, used } = &*self.budget;
        let granted = used.fetch_update(Relaxed, Relaxed, |used| {
            let used = used - self.bytes + bytes;
            (bytes <= ALWAYS_GRANTED || used + bytes <= *limit).then_some(used)
        });
        granted.inspect(|_| self.bytes = bytes).is_ok()
    }

    pub fn shrink_to(&mut self, bytes: usize) {
        self.budget.used.fetch_sub(self.bytes - bytes, Relaxed);
        self.bytes = bytes;
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}
