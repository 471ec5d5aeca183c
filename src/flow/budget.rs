//! The memory budget. Each link's ring and control messages are reserved when the link is admitted,
//! and the workers' logs and queues share the rest.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Which ring a link gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkSize {
    /// Leaves come in thousands, and each gets little.
    Leaf,
    Peer,
}

/// The bytes that rings, logs and queues may take together. It is touched only when one changes size.
#[derive(Debug)]
pub struct Budget {
    limit: usize,
    workers: usize,
    used: AtomicUsize,
    reserved: AtomicUsize,
}

impl Budget {
    pub fn new(limit: usize, workers: usize) -> Arc<Budget> {
        Arc::new(Budget { limit, workers, used: AtomicUsize::new(0), reserved: AtomicUsize::new(0) })
    }

    /// What is allocated now. A reservation is not allocated until it is needed.
    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    /// The most that one worker's log may take.
    pub(super) fn for_log(&self) -> usize {
        self.for_worker() / 3 * 2
    }

    /// The most that one worker's queues may take. However many workers share the budget, there is
    /// room for a few of the largest replies.
    pub(super) fn for_queues(&self) -> usize {
        (self.for_worker() / 3).max((self.limit / 4).min(256 * 1024))
    }

    /// However much the links have reserved, a quarter of the budget is left to share.
    fn for_worker(&self) -> usize {
        self.limit.saturating_sub(self.reserved.load(Relaxed)).max(self.limit / 4) / self.workers
    }
}

/// What one link may take whatever the others do. It is returned on drop.
#[derive(Debug)]
pub(super) struct Reservation {
    budget: Arc<Budget>,
    ring: usize,
}

impl Reservation {
    pub fn new(budget: &Arc<Budget>, size: LinkSize) -> Reservation {
        let ring = match size {
            LinkSize::Leaf => 8 * 1024,
            LinkSize::Peer => 128 * 1024,
        };
        let reservation = Reservation { budget: budget.clone(), ring: ring.min(budget.limit / 64) };
        budget.reserved.fetch_add(reservation.bytes(), Relaxed);
        reservation
    }

    pub fn ring(&self) -> usize {
        self.ring
    }

    /// The ring, and a quarter as much for link control.
    fn bytes(&self) -> usize {
        self.ring + self.ring / 4
    }

    /// Whether the link may hold `bytes` that can't be shed: within the reservation always, and
    /// beyond it while memory is to spare.
    pub fn allows(&self, bytes: usize) -> bool {
        bytes <= self.bytes() || self.budget.used() + bytes <= self.budget.limit
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.budget.reserved.fetch_sub(self.bytes(), Relaxed);
    }
}

/// The capacity to keep for a buffer that has of late `needed` so much. The margin keeps one whose use
/// only wavers from being allocated again and again.
pub(super) fn worth_keeping(capacity: usize, needed: usize) -> usize {
    if capacity > 8 * needed { 2 * needed } else { capacity }
}

/// One buffer's part of what is in use. It is returned on drop.
#[derive(Debug)]
pub(super) struct Lease {
    budget: Arc<Budget>,
    bytes: usize,
}

impl Lease {
    pub fn new(budget: &Arc<Budget>) -> Lease {
        Lease { budget: budget.clone(), bytes: 0 }
    }

    pub fn budget(&self) -> &Budget {
        &self.budget
    }

    pub fn set(&mut self, bytes: usize) {
        self.budget.used.fetch_add(bytes, Relaxed);
        self.budget.used.fetch_sub(self.bytes, Relaxed);
        self.bytes = bytes;
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.set(0);
    }
}
