//! The batches that one worker fills for the others, and for itself.
//!
//! Whatever concerns a link that may be on any worker is posted, even if it turns out to be on this
//! one. So no part of the node has to call another.

use std::sync::Arc;

use bytes::BytesMut;

use super::envelope::{Envelope, Errand, Lane, Task};
use super::shared::Shared;

/// The size of a batch's buffer. What does not fit is dropped.
pub const BATCH_CAPACITY: usize = 1024 * 1024;
/// A batch that is this large and can't be handed over shows that its worker is behind.
const BACKED_UP: usize = BATCH_CAPACITY / 8;

#[derive(Debug)]
pub(super) struct Mail {
    shared: Arc<Shared>,
    worker: usize,
    /// For each worker, a batch for each lane.
    outboxes: Vec<[BytesMut; 2]>,
    /// This worker's own envelopes, and a buffer for the next ones while those are opened.
    own: Vec<u8>,
    spare: Vec<u8>,
    encoded: Vec<u8>,
    /// Since they were last taken: bytes posted to batches that were backed up, and messages lost.
    crowding: usize,
    lost: usize,
}

impl Mail {
    pub fn new(shared: &Arc<Shared>, worker: usize) -> Mail {
        let buffer = |to| BytesMut::with_capacity(if to == worker { 0 } else { BATCH_CAPACITY });
        Mail {
            shared: shared.clone(),
            worker,
            outboxes: (0..shared.setup.workers).map(|to| [buffer(to), buffer(to)]).collect(),
            own: Vec::new(),
            spare: Vec::new(),
            encoded: Vec::new(),
            crowding: 0,
            lost: 0,
        }
    }

    /// Has one worker, perhaps this one, act on an envelope.
    pub fn post(&mut self, worker: usize, envelope: &Envelope<'_>) {
        if worker == self.worker {
            return envelope.write(&mut self.own);
        }
        self.encoded.clear();
        envelope.write(&mut self.encoded);
        self.add_to_batch(worker, envelope);
    }

    /// Has every worker that has peers act on an envelope.
    pub fn post_to_all(&mut self, envelope: &Envelope<'_>) {
        self.post_to_others(envelope);
        envelope.write(&mut self.own);
    }

    /// The first worker has the UDP port, but only a leaf's own worker can weigh an offer for it.
    pub fn post_errand(&mut self, errand: Errand<'_>) {
        let worker = if errand.task == Task::Weigh { errand.link.worker() } else { 0 };
        self.post(worker, &Envelope::Errand(errand));
    }

    /// The envelope is encoded once, and copied for each other worker that has peers.
    #[inline]
    pub fn post_to_others(&mut self, envelope: &Envelope<'_>) {
        self.encoded.clear();
        for to in 0..self.outboxes.len() {
            if to != self.worker && self.shared.has_peers(to) {
                if self.encoded.is_empty() {
                    envelope.write(&mut self.encoded);
                }
                self.add_to_batch(to, envelope);
            }
        }
    }

    fn add_to_batch(&mut self, worker: usize, envelope: &Envelope<'_>) {
        let batch = &mut self.outboxes[worker][envelope.lane() as usize];
        if batch.len() > BACKED_UP {
            self.crowding += self.encoded.len();
        }
        if batch.len() + self.encoded.len() <= BATCH_CAPACITY {
            batch.extend_from_slice(&self.encoded);
        } else {
            self.lost += envelope.messages();
        }
    }

    /// This worker's own envelopes, if it has any. [`Mail::recycle`] the buffer.
    #[inline]
    pub fn take_own(&mut self) -> Option<Vec<u8>> {
        (!self.own.is_empty()).then(|| std::mem::replace(&mut self.own, std::mem::take(&mut self.spare)))
    }

    pub fn recycle(&mut self, mut buffer: Vec<u8>) {
        buffer.clear();
        self.spare = buffer;
    }

    pub fn outbox(&mut self, worker: usize, lane: Lane) -> &mut BytesMut {
        &mut self.outboxes[worker][lane as usize]
    }

    pub fn largest_outbox(&self) -> usize {
        self.outboxes.iter().flatten().map(BytesMut::len).max().unwrap_or(0)
    }

    /// Whether some worker is behind with its batches.
    pub fn is_backed_up(&self) -> bool {
        self.largest_outbox() > BACKED_UP
    }

    pub fn take_crowding(&mut self) -> usize {
        std::mem::take(&mut self.crowding)
    }

    pub fn take_lost(&mut self) -> usize {
        std::mem::take(&mut self.lost)
    }
}
