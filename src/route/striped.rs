//! A lock-striped table of fixed capacity, in which heavy users lose their own entries first.

use std::time::Duration;

use parking_lot::Mutex;

use crate::base::tick::Tick;
use crate::sys::hints;

const SAMPLED_BUCKETS: usize = 512;
/// By chance a few buckets turn over far sooner than the rest. An entry that is evicted younger than
/// this, in stamps, moves to a spare bucket, of which there is one for every `BUCKETS_PER_SPARE`.
const FRESH: u32 = 750;
const BUCKETS_PER_SPARE: usize = 32;

/// A keyed hash. Peers choose GUIDs, so without the key they could aim at one bucket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GuidHash(pub(super) u64);

#[derive(Clone, Copy, Debug)]
pub(super) struct Key {
    place: usize,
    /// Never 0, which marks a free way.
    fingerprint: u64,
}

#[derive(Debug)]
#[repr(C)]
struct Bucket<V, const WAYS: usize> {
    fingerprints: [u64; WAYS],
    /// In units of about a millisecond, wrapping.
    stamps: [u32; WAYS],
    weights: [u16; WAYS],
    values: [V; WAYS],
}

/// Each bucket is a stripe of its own. The lock is one byte in a cache line that is needed anyway,
/// and two workers almost never want the same one.
#[derive(Debug)]
#[repr(align(64))]
struct Stripe<V, const WAYS: usize>(Mutex<Bucket<V, WAYS>>);

impl<V: Copy + Default, const WAYS: usize> Default for Stripe<V, WAYS> {
    fn default() -> Self {
        let values = [V::default(); WAYS];
        Stripe(Mutex::new(Bucket { fingerprints: [0; WAYS], stamps: [0; WAYS], weights: [0; WAYS], values }))
    }
}

/// How full a table is, estimated from a sample.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Occupancy {
    pub used: usize,
    pub capacity: usize,
    /// The median age of its entries.
    pub age: Duration,
}

/// A bucket has `WAYS` entries. With more, fewer are evicted before their time; with fewer, it loads sooner.
#[derive(Debug)]
pub(super) struct Striped<V, const WAYS: usize = 8> {
    stripes: Vec<Stripe<V, WAYS>>,
    /// Locked after a stripe, never before.
    spares: Vec<Stripe<V, WAYS>>,
    lifetime: u32,
}

fn stamp(now: Tick) -> u32 {
    (now.as_micros() >> 10) as u32
}

impl<V, const WAYS: usize> Bucket<V, WAYS> {
    /// Another worker's clock reading may be a little ahead of ours.
    #[inline]
    fn age(&self, way: usize, now: u32) -> u32 {
        (now.wrapping_sub(self.stamps[way]) as i32).unsigned_abs()
    }

    #[inline]
    fn way_of(&self, wanted: u64) -> Option<usize> {
        // Which way it is can't be predicted, so finding it takes no branch.
        let ways =
            (0..WAYS).fold(0u32, |ways, way| ways | u32::from(self.fingerprints[way] == wanted) << way);
        (ways != 0).then(|| ways.trailing_zeros() as usize % WAYS)
    }

    #[inline]
    fn set(&mut self, way: usize, fingerprint: u64, stamp: u32, (value, weight): (V, u16)) {
        (self.fingerprints[way], self.stamps[way]) = (fingerprint, stamp);
        (self.values[way], self.weights[way]) = (value, weight);
    }
}

impl<V: Copy + Default, const WAYS: usize> Striped<V, WAYS> {
    /// `capacity` is rounded up to a power of two.
    pub fn new(capacity: usize, lifetime: Duration) -> Self {
        let buckets = capacity.div_ceil(WAYS).next_power_of_two();
        let mut stripes = hints::with_huge_pages(buckets);
        stripes.resize_with(buckets, Stripe::default);
        Striped { stripes, spares: Vec::new(), lifetime: stamp(Tick::ZERO + lifetime) }
    }

    /// Adds spare buckets, for a table in which the loss of a fresh entry costs a message.
    pub fn with_spares(self) -> Self {
        let count = self.stripes.len().div_ceil(BUCKETS_PER_SPARE);
        Striped { spares: (0..count).map(|_| Stripe::default()).collect(), ..self }
    }

    /// Equal hashes in different `space`s are different keys.
    #[inline]
    pub fn key(&self, GuidHash(hash): GuidHash, space: u8) -> Key {
        Key {
            place: hash as usize & (self.stripes.len() - 1),
            fingerprint: (hash ^ u64::from(space) << 56) | 1,
        }
    }

    #[inline]
    pub fn prefetch(&self, hash: GuidHash) {
        hints::prefetch(&self.stripes[self.key(hash, 0).place]);
    }

    #[inline]
    fn is_live(&self, bucket: &Bucket<V, WAYS>, way: usize, now: u32) -> bool {
        bucket.fingerprints[way] != 0 && bucket.age(way, now) < self.lifetime
    }

    /// Unlike the other look-ups, this one finds an entry that has moved to a spare bucket.
    pub fn get(&self, now: Tick, key: Key) -> Option<V> {
        [&self.stripes[key.place]].into_iter().chain(self.spare_for(key.fingerprint)).find_map(|stripe| {
            let bucket = stripe.0.lock();
            let way = bucket.way_of(key.fingerprint).filter(|&way| self.is_live(&bucket, way, stamp(now)))?;
            Some(bucket.values[way])
        })
    }

    fn spare_for(&self, fingerprint: u64) -> Option<&Stripe<V, WAYS>> {
        self.spares.get((fingerprint >> 32) as usize & self.spares.len().wrapping_sub(1))
    }

    /// In one step, calls `present` on the key's value or, if there is none, inserts `value`.
    /// `weight` is the rate at which the entry's owner has been inserting.
    #[inline]
    pub fn update_or_insert<R>(
        &self,
        now: Tick,
        key: Key,
        (value, weight): (V, u16),
        present: impl FnOnce(&mut V) -> R,
    ) -> Option<R> {
        let mut bucket = self.stripes[key.place].0.lock();
        match bucket.way_of(key.fingerprint) {
            Some(way) if self.is_live(&bucket, way, stamp(now)) => Some(present(&mut bucket.values[way])),
            way => {
                self.store(&mut bucket, way, stamp(now), key, (value, weight));
                None
            }
        }
    }

    /// Calls `present` on the key's value, if there is one.
    pub fn update<R>(&self, now: Tick, key: Key, present: impl FnOnce(&mut V) -> R) -> Option<R> {
        let mut bucket = self.stripes[key.place].0.lock();
        let way = bucket.way_of(key.fingerprint).filter(|&way| self.is_live(&bucket, way, stamp(now)))?;
        Some(present(&mut bucket.values[way]))
    }

    /// Inserts `value`, or replaces and renews the key's entry.
    pub fn replace(&self, now: Tick, key: Key, entry: (V, u16)) {
        let mut bucket = self.stripes[key.place].0.lock();
        let way = bucket.way_of(key.fingerprint);
        self.store(&mut bucket, way, stamp(now), key, entry);
    }

    pub fn remove(&self, key: Key) {
        let mut bucket = self.stripes[key.place].0.lock();
        if let Some(way) = bucket.way_of(key.fingerprint) {
            bucket.fingerprints[way] = 0;
        }
    }

    #[inline]
    fn store(&self, bucket: &mut Bucket<V, WAYS>, way: Option<usize>, now: u32, key: Key, entry: (V, u16)) {
        let way = way.unwrap_or_else(|| {
            let victim = self.victim(bucket, now);
            if !self.spares.is_empty() && bucket.age(victim, now) < FRESH && bucket.fingerprints[victim] != 0
            {
                self.rescue(bucket, victim, now);
            }
            victim
        });
        bucket.set(way, key.fingerprint, now, entry);
    }

    #[cold]
    fn rescue(&self, from: &Bucket<V, WAYS>, way: usize, now: u32) {
        let fingerprint = from.fingerprints[way];
        let Some(mut spare) = self.spare_for(fingerprint).map(|spare| spare.0.lock()) else { return };
        let to = spare.way_of(fingerprint).unwrap_or_else(|| self.victim(&spare, now));
        spare.set(to, fingerprint, from.stamps[way], (from.values[way], from.weights[way]));
    }

    /// Age times weight is about how many entries the owner has inserted since this one. Evicting
    /// the highest takes from whoever uses the table most, and never takes a fresh entry.
    #[inline]
    fn victim(&self, bucket: &Bucket<V, WAYS>, now: u32) -> usize {
        // The way rides in the score's low bits, so that choosing takes no branch.
        let mut highest = 0;
        for way in 0..WAYS {
            let score = u64::from(bucket.age(way, now) + 1) * u64::from(bucket.weights[way]);
            let score = if self.is_live(bucket, way, now) { score } else { 1 << 56 };
            highest = highest.max(score * WAYS as u64 + way as u64);
        }
        highest as usize % WAYS
    }

    pub fn occupancy(&self, now: Tick) -> Occupancy {
        let (now, sample) = (stamp(now), &self.stripes[..self.stripes.len().min(SAMPLED_BUCKETS)]);
        let mut ages = Vec::new();
        for bucket in sample.iter().map(|stripe| stripe.0.lock()) {
            ages.extend(
                (0..WAYS).filter(|&way| self.is_live(&bucket, way, now)).map(|way| bucket.age(way, now)),
            );
        }
        ages.sort_unstable();
        let median = ages.get(ages.len() / 2).map_or(0, |&age| u64::from(age) << 10);
        Occupancy {
            used: ages.len() * self.stripes.len() / sample.len(),
            capacity: self.stripes.len() * WAYS,
            age: Duration::from_micros(median),
        }
    }
}
