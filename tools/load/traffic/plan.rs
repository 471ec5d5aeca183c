//! What a run does: which links exist, how they behave, and what they send when.
//!
//! The flood, the field load and every scenario are plans; one generator runs them all.

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;
use std::time::Duration;

use filbert::wire::qrp::{Table, WordHash};

use super::deck::{Deck, TABLE_BITS};
use super::stamp::Salt;
use crate::Result;

/// Links are numbered in the order in which their classes were added.
pub type Links = Range<usize>;

#[derive(Clone, Debug, Default)]
pub struct Plan {
    pub classes: Vec<Class>,
    pub streams: Vec<Stream>,
    pub hit_flood: Option<HitFlood>,
    pub seed: u64,
    pub salt: Salt,
    /// How many threads share the links, apart from those that have their own.
    pub threads: usize,
    /// How long the relay may hold a query back for company on a deflated link.
    pub batch_delay: Duration,
    /// Every link opens with TLS.
    pub tls: bool,
}

impl Plan {
    pub fn new(seed: u64, threads: usize) -> Result<Plan> {
        let salt = getrandom::u64().map_err(|error| format!("no random numbers: {error}"))?;
        Ok(Plan { seed, salt: Salt(salt), threads, ..Plan::default() })
    }

    /// Adds `count` links that behave alike.
    pub fn add(&mut self, name: &'static str, count: usize, habits: Habits) -> Links {
        let links = self.link_count()..self.link_count() + count;
        if count > 0 {
            self.classes.push(Class { name, links: links.clone(), habits });
        }
        links
    }

    pub fn link_count(&self) -> usize {
        self.classes.last().map_or(0, |class| class.links.end)
    }

    pub fn class_of(&self, link: usize) -> &Class {
        &self.classes[self.class_number(link)]
    }

    pub fn class_number(&self, link: usize) -> usize {
        self.classes.partition_point(|class| class.links.end <= link)
    }

    /// Links that time their pings share one more thread, so that no other link's traffic delays them.
    pub fn thread_of(&self, link: usize) -> usize {
        if self.class_of(link).habits.pings_every.is_some() { self.threads } else { link % self.threads }
    }

    /// The table that a link's class gives it.
    pub fn table(&self, link: usize) -> Option<&Table> {
        let class = self.class_of(link);
        class.habits.tables.get(link - class.links.start)
    }

    /// Whether a class sends anything but its table and pongs.
    pub fn speaks(&self, class: &Class) -> bool {
        let among = |links: &Links| links.contains(&class.links.start);
        let sends =
            |stream: &Stream| among(&stream.senders) || stream.answer.iter().any(|answer| among(&answer.by));
        !class.habits.leaf || self.streams.iter().any(sends)
    }

    /// When the last message is due.
    pub fn duration(&self) -> Duration {
        let end = |stream: &Stream| {
            stream.time.end + stream.answer.as_ref().map_or(Duration::ZERO, |answer| answer.after)
        };
        self.streams.iter().map(end).max().unwrap_or_default()
    }
}

pub fn table_of<'w>(words: impl IntoIterator<Item = &'w str>) -> Table {
    let mut table = Table::new(TABLE_BITS);
    words.into_iter().for_each(|word| table.insert(WordHash::of(word)));
    table
}

/// Links that behave alike and are reported together.
#[derive(Clone, Debug)]
pub struct Class {
    pub name: &'static str,
    pub links: Links,
    pub habits: Habits,
}

/// How a link behaves. The default is a nearby ultrapeer that reads at once.
#[derive(Clone, Debug, Default)]
pub struct Habits {
    pub leaf: bool,
    pub compress: bool,
    /// It deflates in stored blocks, which needs no compressor. Ten thousand of those would take 3 GB.
    pub stores: bool,
    pub bonchi: bool,
    /// One for each link. Without them an ultrapeer sends no table, and a leaf one of its own words.
    pub tables: Arc<[Table]>,
    /// It keeps every query for a relay that is slow to read, not only the first megabyte.
    pub bursts: bool,
    /// Its queries are written this often. Zero is as they fall due.
    pub write_every: Duration,
    /// Bytes read a second during a part of the run. Outside it there is no limit.
    pub slow: Option<(u32, Range<Duration>)>,
    pub round_trip: Duration,
    pub pongs: Pongs,
    /// The link hangs up and calls again after about this long.
    pub lifetime: Option<Duration>,
    /// It calls this long into the load, not before it.
    pub joins_at: Option<Duration>,
    /// It pings the relay this often, and times the pongs.
    pub pings_every: Option<Duration>,
    /// Which relay it calls, where a run has two.
    pub relay: usize,
}

impl Habits {
    /// When a link first writes its queries. Neighbours do not write in step.
    pub fn first_write(&self, link: usize) -> Duration {
        self.write_every * (link % 10) as u32 / 10
    }

    /// Whether the link is there for the whole run. Nothing is expected of others.
    pub fn is_stable(&self) -> bool {
        self.lifetime.is_none() && self.joins_at.is_none()
    }
}

/// What a link does about a TTL 1 ping.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Pongs {
    #[default]
    Prompt,
    Late(Duration),
    /// Loses one in three, and sends the others twice.
    Erratic,
    Never,
}

/// Queries at a steady rate, spread evenly over their senders.
#[derive(Clone, Debug)]
pub struct Stream {
    pub name: String,
    pub senders: Links,
    /// Distinct queries a second.
    pub rate: f64,
    pub time: Range<Duration>,
    /// Bytes in a query, its header included.
    pub sizes: RangeInclusive<usize>,
    pub ttl: u8,
    pub hops: u8,
    /// How many other senders repeat a query, on average.
    pub copies: f64,
    pub answer: Option<Answer>,
    /// Each query is made of the words of one of these leaves.
    pub for_leaves: Option<Links>,
    /// Its queries come from this deck, which overrides their size, TTL and hops.
    pub deck: Option<Arc<Deck>>,
}

impl Stream {
    /// 64-byte queries at TTL 3 that nobody answers.
    pub fn new(name: impl Into<String>, senders: &Links, rate: f64, time: Range<Duration>) -> Stream {
        Stream {
            name: name.into(),
            senders: senders.clone(),
            rate,
            time,
            sizes: 64..=64,
            ttl: 3,
            hops: 1,
            copies: 0.0,
            answer: None,
            for_leaves: None,
            deck: None,
        }
    }

    pub fn sized(self, bytes: usize) -> Stream {
        Stream { sizes: bytes..=bytes, ..self }
    }

    pub fn answered(self, answer: Answer) -> Stream {
        Stream { answer: Some(answer), ..self }
    }

    /// As a query is sent.
    #[inline]
    pub fn ttl_and_hops(&self, sequence: u64) -> (u8, u8) {
        self.deck.as_ref().map_or((self.ttl, self.hops), |deck| deck.ttl_and_hops(sequence))
    }

    pub fn count(&self) -> u64 {
        ((self.time.end - self.time.start).as_secs_f64() * self.rate).round() as u64
    }

    /// When a query is due, from the start of the run.
    pub fn due(&self, sequence: u64) -> Duration {
        self.time.start + Duration::from_secs_f64(sequence as f64 / self.rate)
    }

    /// How many queries are due by then.
    pub fn due_by(&self, elapsed: Duration) -> u64 {
        let since = elapsed.checked_sub(self.time.start);
        since.map_or(0, |since| (since.as_secs_f64() * self.rate) as u64 + 1).min(self.count())
    }

    /// How many copies the first `queries` have between them.
    pub fn copies_among(&self, queries: u64) -> u64 {
        (queries as f64 * self.copies) as u64
    }
}

/// Who answers a stream's queries.
#[derive(Clone, Debug)]
pub struct Answer {
    /// Either the stream's senders, or links apart from them. With a deck, any links.
    pub by: Links,
    pub one_in: u64,
    /// Hits for each query that is answered.
    pub hits: u32,
    /// Bytes in a hit, its header included.
    pub size: usize,
    pub after: Duration,
}

impl Answer {
    pub const USUAL_SIZE: usize = 160;

    /// A hit for every query, at once.
    pub fn all(by: &Links) -> Answer {
        Answer { by: by.clone(), one_in: 1, hits: 1, size: Self::USUAL_SIZE, after: Duration::ZERO }
    }
}

/// A link that keeps answering the latest query of a stream.
#[derive(Clone, Copy, Debug)]
pub struct HitFlood {
    pub sender: usize,
    pub stream: usize,
    pub rate: f64,
    pub size: usize,
}
