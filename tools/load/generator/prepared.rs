//! A fast stream's writes, deflated before the run. Deflating is a third of the generator's work.
//!
//! No write refers to an earlier one, so that pongs can go between them. That hardly changes the large
//! writes of a fast stream. A slow one is deflated as it goes.

use std::collections::VecDeque;
use std::io;
use std::time::Duration;

use flate2::{Compress, Compression, FlushCompress};

use super::link::Link;
use crate::traffic::script::Script;

const MIN_QUERIES_PER_WRITE: f64 = 20.0;
/// About 500 MB.
const MAX_QUERIES: u64 = 10_000_000;

struct Write {
    due: Duration,
    queries: u64,
    deflated: Box<[u8]>,
}

/// Each of one thread's senders, with its writes in order.
pub struct Prepared(Vec<(usize, VecDeque<Write>)>);

impl Prepared {
    /// `None` for a stream that is too slow or too long, or whose senders write plain bytes.
    pub fn new(script: Script<'_>, number: usize, thread: usize) -> io::Result<Option<Prepared>> {
        let (plan, stream) = (script.plan, &script.plan.streams[number]);
        let habits = &plan.class_of(stream.senders.start).habits;
        let per_write = stream.rate * habits.write_every.as_secs_f64() / stream.senders.len() as f64;
        if !habits.compress || per_write < MIN_QUERIES_PER_WRITE || stream.count() > MAX_QUERIES {
            return Ok(None);
        }
        let mut sequences = vec![Vec::new(); stream.senders.len()];
        for sequence in 0..stream.count() {
            sequences[script.stamp(number, sequence).sender()].push(sequence as u32);
        }

        let (mut deflater, mut plain) = (Compress::new(Compression::fast(), false), Vec::new());
        let mut senders = Vec::new();
        for (link, sequences) in
            stream.senders.clone().zip(&sequences).filter(|&(link, _)| plan.thread_of(link) == thread)
        {
            let (mut writes, mut due, mut rest) = (VecDeque::new(), habits.first_write(link), &sequences[..]);
            while !rest.is_empty() {
                let due_by = stream.due_by(due);
                let (batch, later) =
                    rest.split_at(rest.partition_point(|&sequence| u64::from(sequence) < due_by));
                plain.clear();
                for &sequence in batch {
                    script.write_query(
                        script.stamp(number, sequence.into()),
                        link,
                        habits.bonchi,
                        &mut plain,
                    );
                }
                // The fastest level spends up to nine bits on a byte.
                let mut deflated = Vec::with_capacity(2 * plain.len() + 64);
                if !plain.is_empty() {
                    deflater.compress_vec(&plain, &mut deflated, FlushCompress::Full)?;
                }
                writes.push_back(Write { due, queries: batch.len() as u64, deflated: deflated[..].into() });
                due += habits.write_every;
                rest = later;
            }
            senders.push((link, writes));
        }
        Ok(Some(Prepared(senders)))
    }

    /// Whether the relay has agreed to all that the senders offered, as the writes assume.
    pub fn fits(&self, script: Script<'_>, links: &[Option<Link<'_>>]) -> bool {
        self.0.iter().all(|&(sender, _)| {
            let bonchi = script.plan.class_of(sender).habits.bonchi;
            links[sender].as_ref().is_some_and(|link| link.terms.deflate && link.terms.bonchi == bonchi)
        })
    }

    /// Hands the links their writes that are due, and returns how many queries they took.
    pub fn advance(&mut self, links: &mut [Option<Link<'_>>], elapsed: Duration) -> u64 {
        let mut sent = 0;
        for (sender, writes) in &mut self.0 {
            while let Some(write) = writes.pop_front_if(|write| write.due <= elapsed) {
                if links[*sender].as_mut().is_some_and(|link| link.outbox.add_deflated(&write.deflated)) {
                    sent += write.queries;
                }
            }
        }
        sent
    }
}
