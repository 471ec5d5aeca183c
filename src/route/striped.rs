//! A lock-striped table of fixed capacity, in which heavy users lose their own entries first.

use std::time::Duration;

use parking_lot::Mutex;
use siphasher::sip128::SipHasher13;

use crate::tick::Tick;

const WAYS: usize = 8;
const MAX_STRIPES: usize = 256;

/// A keyed hash. Peers choose GUIDs, so without the key they could aim at one bucket.
#[derive(Clone, Copy, Debug)]
pub(super) struct Key {
    place: usize,
    /// Never 0, which marks a free way.
    fingerprint: u64,
}

#[derive(Clone, Copy, Debug, Default)]
struct Entry<V> {
    value: V,
    /// In units of about a millisecond, wrapping.
    stamp: u32,
    weight: u32,
}

#[derive(Clone, Copy, Debug, Default)]
#[repr(align(64))]
struct Bucket<V> {
    fingerprints: [u64; WAYS],
    entries: [Entry<V>; WAYS],
}

/// Aligned, so that two workers on neighbouring stripes share no cache line.
#[derive(Debug)]
#[repr(align(128))]
struct Stripe<V>(Mutex<Box<[Bucket<V>]>>);

/// How full a table is, estimated from a sample.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Occupancy {
    pub used: usize,
    pub capacity: usize,
    /// The median age of its entries.
    pub age: Duration,
}

#[derive(Debug)]
pub(super) struct Striped<V> {
    stripes: Box<[Stripe<V>]>,
    hasher: SipHasher13,
    lifetime: u32,
}

fn stamp(now: Tick) -> u32 {
    (now.as_micros() >> 10) as u32
}

impl<V> Entry<V> {
    /// Another worker's clock reading may be a little ahead of ours.
    fn age(&self, now: u32) -> u32 {
        (now.wrapping_sub(self.stamp) as i32).unsigned_abs()
    }
}

impl<V: Copy + Default> Striped<V> {
    /// `capacity` is rounded up to a power of two.
    pub fn new(capacity: usize, lifetime: Duration, secret: u128) -> Self {
        let buckets = capacity.div_ceil(WAYS).next_power_of_two();
        let stripes = (buckets / 64).clamp(1, MAX_STRIPES);
        Striped {
            stripes: (0..stripes)
                .map(|_| Stripe(Mutex::new(vec![Bucket::default(); buckets / stripes].into())))
                .collect(),
            hasher: SipHasher13::new_with_key(&secret.to_le_bytes()),
            lifetime: stamp(Tick::ZERO + lifetime),
        }
    }

    /// Equal ids in different `space`s are different keys.
    #[inline]
    pub fn key(&self, id: &[u8; 16], space: u8) -> Key {
        let (place, fingerprint) = self.hasher.hash(id).as_u64();
        Key { place: place as usize, fingerprint: (fingerprint ^ u64::from(space) << 8) | 1 }
    }

    #[inline]
    fn with_bucket<R>(&self, key: Key, work: impl FnOnce(&mut Bucket<V>) -> R) -> R {
        let mut buckets = self.stripes[key.place & (self.stripes.len() - 1)].0.lock();
        let at = (key.place / MAX_STRIPES) & (buckets.len() - 1);
        work(&mut buckets[at])
    }

    #[inline]
    fn find(&self, bucket: &Bucket<V>, key: Key, now: u32) -> Option<usize> {
        let way = bucket.fingerprints.iter().position(|&fingerprint| fingerprint == key.fingerprint)?;
        (bucket.entries[way].age(now) < self.lifetime).then_some(way)
    }

    pub fn get(&self, now: Tick, key: Key) -> Option<V> {
        self.with_bucket(key, |bucket| {
            self.find(bucket, key, stamp(now)).map(|way| bucket.entries[way].value)
        })
    }

    /// In one step, calls `present` on the key's value or, if there is none, inserts `value`.
    /// `weight` is the rate at which the entry's owner has been inserting.
    #[inline]
    pub fn update_or_insert<R>(
        &self,
        now: Tick,
        key: Key,
        (value, weight): (V, u32),
        present: impl FnOnce(&mut V) -> R,
    ) -> Option<R> {
        let now = stamp(now);
        self.with_bucket(key, |bucket| match self.find(bucket, key, now) {
            Some(way) => Some(present(&mut bucket.entries[way].value)),
            None => {
                self.store(bucket, key, Entry { value, stamp: now, weight });
                None
            }
        })
    }

    /// Inserts `value`, or replaces and renews the key's entry.
    pub fn replace(&self, now: Tick, key: Key, (value, weight): (V, u32)) {
        self.with_bucket(key, |bucket| self.store(bucket, key, Entry { value, stamp: stamp(now), weight }));
    }

    pub fn remove(&self, now: Tick, key: Key) {
        self.with_bucket(key, |bucket| {
            self.find(bucket, key, stamp(now)).map(|way| bucket.fingerprints[way] = 0)
        });
    }

    /// Age times weight is about how many entries the owner has inserted since this one. Evicting
    /// the highest takes from whoever uses the table most, and never takes a fresh entry.
    #[inline]
    fn store(&self, bucket: &mut Bucket<V>, key: Key, entry: Entry<V>) {
        let dispensability = |&way: &usize| {
            let (fingerprint, old) = (bucket.fingerprints[way], &bucket.entries[way]);
            match old.age(entry.stamp) {
                _ if fingerprint == key.fingerprint => u64::MAX,
                age if fingerprint == 0 || age >= self.lifetime => u64::MAX - 1,
                age => u64::from(age + 1) * u64::from(old.weight),
            }
        };
        let way = (0..WAYS).max_by_key(dispensability).expect("a bucket has ways");
        (bucket.fingerprints[way], bucket.entries[way]) = (key.fingerprint, entry);
    }

    pub fn occupancy(&self, now: Tick) -> Occupancy {
        let sample = self.stripes[0].0.lock();
        let ways = sample.iter().flat_map(|bucket| bucket.fingerprints.iter().zip(&bucket.entries));
        let ages = ways.filter(|&(&fingerprint, _)| fingerprint != 0).map(|(_, entry)| entry.age(stamp(now)));
        let mut ages: Vec<u32> = ages.filter(|&age| age < self.lifetime).collect();
        let capacity = sample.len() * WAYS * self.stripes.len();
        drop(sample);
        ages.sort_unstable();
        let median = ages.get(ages.len() / 2).map_or(0, |&age| u64::from(age) << 10);
        Occupancy { used: ages.len() * self.stripes.len(), capacity, age: Duration::from_micros(median) }
    }
}
