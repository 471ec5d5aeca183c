//! Every message of a run, as a function of its sequence number. Nothing is stored per message.

use std::borrow::Cow;
use std::net::SocketAddr;

use filbert::wire::bonchi::{NodeId, PathStack};
use filbert::wire::qrp::{Table, WordHash};
use filbert::wire::{
    FileRecord, HEADER_LEN, Header, Kind, MAX_RECORDS, Query, Responder, ServentId, Sha1Urn, words,
};

use super::deck::TABLE_BITS;
use super::plan::{Plan, Stream};
use super::stamp::{Salt, Stamp};

/// About this many of a stream's queries a second are timed; a slower stream's all are.
const SAMPLED_PER_SECOND: f64 = 5_000.0;
const WORDS_PER_LEAF: u64 = 200;
/// Enough for the way back, and within what every servent allows.
pub const HIT_TTL: u8 = 4;

/// A hit that a link is to send.
#[derive(Clone, Copy, Debug)]
pub struct DueHit {
    pub link: usize,
    pub stamp: Stamp,
    /// Its place among the hits for its query.
    pub number: u32,
}

#[derive(Clone, Copy)]
pub struct Script<'p> {
    pub plan: &'p Plan,
    pub salt: Salt,
}

impl<'p> Script<'p> {
    pub fn stamp(&self, stream_index: usize, sequence: u64) -> Stamp {
        let stream = &self.plan.streams[stream_index];
        // Each sender has one query in every round, and each round starts with another.
        let senders = stream.senders.len() as u64;
        let sender = (sequence + (self.random(sequence / senders) >> 32)) % senders;
        let copies = stream.copies_among(sequence + 1) - stream.copies_among(sequence);
        let answered = stream.answer.as_ref().is_some_and(|answer| sequence.is_multiple_of(answer.one_in));
        let sampled = f64::from(self.random(!sequence) as u16) * stream.rate < SAMPLED_PER_SECOND * 65_536.0;
        Stamp::new(stream_index, sequence, sender as usize, copies as usize).marked(answered, sampled)
    }

    pub fn stream(&self, stamp: Stamp) -> &'p Stream {
        &self.plan.streams[stamp.stream()]
    }

    /// The link that sends a query (copy 0) or one of its copies.
    pub fn sender(&self, stamp: Stamp, copy: usize) -> usize {
        let senders = &self.stream(stamp).senders;
        senders.start + (stamp.sender() + copy) % senders.len()
    }

    /// The link that answers a query, which is none of its senders.
    pub fn answerer(&self, stamp: Stamp) -> Option<usize> {
        let stream = self.stream(stamp);
        let by = &stream.answer.as_ref().filter(|_| stamp.is_answered())?.by;
        let pick = self.random(stamp.sequence()) as usize;
        if let Some(deck) = &stream.deck {
            let receivers = deck.receivers(stamp.sequence()).iter().map(|&link| link as usize);
            let mut able =
                receivers.filter(|&link| by.contains(&link) && !stamp.sent_by(&stream.senders, link));
            return able.nth(pick.checked_rem(able.clone().count())?);
        }
        let senders = stamp.copies() + 1;
        Some(if *by == stream.senders {
            self.sender(stamp, senders + pick % (by.len() - senders))
        } else {
            by.start + pick % by.len()
        })
    }

    /// The leaf whose words a query is made of.
    pub fn leaf(&self, stamp: Stamp) -> Option<usize> {
        let leaves = self.stream(stamp).for_leaves.as_ref()?;
        Some(leaves.start + self.random(stamp.sequence()) as usize % leaves.len())
    }

    /// Appends a query as `link` sends it, with a path stack if that link speaks BONCHI.
    pub fn write_query(&self, stamp: Stamp, link: usize, bonchi: bool, out: &mut Vec<u8>) {
        let (ttl, hops) = self.stream(stamp).ttl_and_hops(stamp.sequence());
        Header { guid: self.salt.guid(stamp), kind: Kind::QUERY, ttl, hops }.write_with(out, |out| {
            self.write_payload(stamp, out);
            if bonchi {
                let origin = self.node_id(self.plan.link_count() + self.sender(stamp, 0));
                PathStack::of(&[origin, self.node_id(link)]).write(out);
            }
        });
    }

    /// Appends a query's payload. Its text is new each time, since servents drop a repeated one.
    pub fn write_payload(&self, stamp: Stamp, out: &mut Vec<u8>) {
        if let Some(deck) = &self.stream(stamp).deck {
            return out.extend_from_slice(deck.payload(stamp.sequence()));
        }
        let sizes = &self.stream(stamp).sizes;
        let spread = self.random(stamp.sequence() ^ u64::MAX << 40) as usize;
        let size = sizes.start() + spread % (sizes.end() - sizes.start() + 1);
        let text_end = out.len() + size - HEADER_LEN - 1;
        out.extend_from_slice(&Query::HAS_FLAGS.to_be_bytes());

        let leaf = self.leaf(stamp);
        let mut bits = u128::from_le_bytes(self.salt.guid(stamp).0) as u64;
        while out.len() < text_end {
            bits = mix(bits);
            out.extend_from_slice(&leaf.map_or(word(bits), |leaf| self.leaf_word(leaf, bits)));
        }
        out.truncate(text_end);
        // Servents trim a trailing space, and the payload would then count as altered.
        if let Some(last @ b' ') = out.last_mut() {
            *last = b's';
        }
        out.push(0);
    }

    /// Appends a hit. Its names are new words and its hashes random, so it deflates like a real one.
    pub fn write_hit(&self, hit: DueHit, addr: SocketAddr, size: usize, out: &mut Vec<u8>) {
        // Bytes in a hit with no records, and in a record with no name.
        const BARE_HIT: usize = 62;
        const BARE_RECORD: usize = 51;

        let count = size.div_ceil(250).min(MAX_RECORDS);
        let name_bytes = size - BARE_HIT - count * BARE_RECORD;
        let guid = self.salt.guid(hit.stamp);
        let mut rng =
            fastrand::Rng::with_seed(mix(u128::from_le_bytes(guid.0) as u64) ^ u64::from(hit.number));
        let names: Vec<u8> = (0..name_bytes.div_ceil(8)).flat_map(|_| word(rng.u64(..))).collect();
        let mut names = str::from_utf8(&names).expect("words are ASCII");
        let files: arrayvec::ArrayVec<_, MAX_RECORDS> = (0..count)
            .map(|place| {
                let (name, rest) = names.split_at((name_bytes + place) / count);
                names = rest;
                let mut urn = Sha1Urn([0; 20]);
                rng.fill(&mut urn.0);
                FileRecord {
                    index: hit.number * MAX_RECORDS as u32 + place as u32 + 1,
                    size: 1 << 20,
                    name,
                    urn,
                }
            })
            .collect();
        let responder =
            Responder { addr, servent: self.servent_id(hit.link), speed_kbps: 1000, needs_push: false };
        Header::new(guid, Kind::HIT, HIT_TTL).write_with(out, |out| responder.write_hit(out, &files));
    }

    /// The [`DueHit::number`] of a hit, which the index of its first file gives away.
    pub fn hit_number(payload: &[u8]) -> Option<u32> {
        const FIRST_RECORD: usize = 11;
        Some(u32::from_le_bytes(*payload.get(FIRST_RECORD..)?.first_chunk()?) / MAX_RECORDS as u32)
    }

    pub fn servent_id(&self, link: usize) -> ServentId {
        ServentId((u128::from(self.salt.0) << 64 | u128::from(mix(link as u64))).to_le_bytes())
    }

    fn node_id(&self, number: usize) -> NodeId {
        NodeId((self.salt.0 as u32).wrapping_add(number as u32))
    }

    /// The table that a link sends, if any.
    pub fn table(&self, link: usize) -> Option<Cow<'p, Table>> {
        let leaf = self.plan.class_of(link).habits.leaf;
        self.plan.table(link).map(Cow::Borrowed).or_else(|| leaf.then(|| Cow::Owned(self.leaf_table(link))))
    }

    fn leaf_table(&self, leaf: usize) -> Table {
        let mut table = Table::new(TABLE_BITS);
        for number in 0..WORDS_PER_LEAF {
            let word = self.leaf_word(leaf, number);
            table.insert(WordHash::of(str::from_utf8(&word[..7]).expect("words are ASCII")));
        }
        table
    }

    /// Whether a leaf's table lets a query through, as it may by chance. Servents round "two thirds
    /// of the words" differently, so this rounds down.
    pub fn leaf_matches(&self, leaf: usize, payload: &[u8]) -> bool {
        let Some(table) = self.table(leaf) else { return false };
        let mut text = String::new();
        words::fold(Query::parse(payload).map_or(&[], |query| query.text), &mut text);
        let routed = || text.split(' ').filter(|word| word.len() >= words::MIN_ROUTED_WORD);
        let found = routed().filter(|word| table.contains(WordHash::of(word))).count();
        found >= (routed().count() * 2 / 3).max(1)
    }

    fn leaf_word(&self, leaf: usize, pick: u64) -> [u8; 8] {
        word(self.random(((leaf as u64 + 1) << 40) + pick % WORDS_PER_LEAF))
    }

    fn random(&self, input: u64) -> u64 {
        mix(input ^ self.plan.seed.rotate_left(44))
    }
}

/// Seven letters of sixteen and a space, which deflates about as well as real words do.
fn word(bits: u64) -> [u8; 8] {
    ((bits & 0x000F_0F0F_0F0F_0F0F) + u64::from_le_bytes(*b"aaaaaaa ")).to_le_bytes()
}

/// One step of SplitMix64.
fn mix(bits: u64) -> u64 {
    let bits = bits.wrapping_add(0x9E37_79B9_7F4A_7C15);
    let bits = (bits ^ bits >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    let bits = (bits ^ bits >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
    bits ^ bits >> 31
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use filbert::wire::Hit;

    use super::*;
    use crate::args::{HIT_SIZES, QUERY_SIZES};
    use crate::traffic::plan::Habits;

    #[test]
    fn messages_have_the_size_asked_for() {
        let mut plan = Plan::default();
        let links = plan.add("links", 2, Habits::default());
        for size in QUERY_SIZES {
            plan.streams = vec![Stream::new("", &links, 1.0, Duration::ZERO..Duration::MAX).sized(size)];
            let (script, mut out) = (Script { plan: &plan, salt: Salt(1) }, Vec::new());
            script.write_query(script.stamp(0, 0), 0, false, &mut out);
            assert_eq!(Query::parse(&out[HEADER_LEN..]).unwrap().text.len(), size - HEADER_LEN - 3);
        }
        for size in HIT_SIZES {
            let (script, mut out) = (Script { plan: &plan, salt: Salt(1) }, Vec::new());
            script.write_hit(
                DueHit { link: 1, stamp: script.stamp(0, 0), number: 7 },
                ([127, 0, 0, 1], 1).into(),
                size,
                &mut out,
            );
            assert_eq!(out.len(), size);
            assert_eq!(Script::hit_number(&out[HEADER_LEN..]), Some(7));
            assert_eq!(Hit::parse(&out[HEADER_LEN..]).unwrap().servent, script.servent_id(1));
        }
    }
}
