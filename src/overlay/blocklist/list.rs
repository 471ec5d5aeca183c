//! One file of addresses.

use std::net::IpAddr;

use serde_json::Value;

use super::error::{BadLines, ListError, MAX_LIST_BYTES};
use super::header::Header;
use super::line::{self, Line};
use super::range::{BadRange, IpRange};
use super::{json, unpack};
use crate::base::text;

/// One JSON value is held in memory whole, at many times its size.
const MAX_JSON_BYTES: usize = 32 << 20;
const QUOTED_CHARS: usize = 100;

/// The entries of one file.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct List {
    name: String,
    v4: Ranges<u32>,
    v6: Ranges<u128>,
    entries: usize,
}

impl List {
    /// Reads a file's content, packed or not. `name` is for messages.
    pub fn read(name: &str, bytes: Vec<u8>) -> Result<(List, Option<BadLines>), ListError> {
        let mut list = List { name: name.to_owned(), ..List::default() };
        let mut skipped: Option<BadLines> = None;
        let mut refusal = None;
        for file in unpack::files_in(bytes, MAX_LIST_BYTES)? {
            match Reading::of(&text::decode(&file)) {
                Ok(reading) => {
                    reading.ranges.into_iter().for_each(|range| list.add(range));
                    skipped = match (skipped, reading.bad) {
                        (Some(first), Some(more)) => {
                            Some(BadLines { count: first.count + more.count, ..first })
                        }
                        (first, more) => first.or(more),
                    };
                }
                // An archive may hold a licence or a note beside the list.
                Err(error) => refusal = refusal.or(Some(error)),
            }
        }
        if let Some(error) = refusal.filter(|_| list.is_empty()) {
            return Err(error);
        }
        list.v4.sort();
        list.v6.sort();
        Ok((list, skipped))
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// The entries that block something, however they overlap.
    pub fn len(&self) -> usize {
        self.entries
    }

    pub fn is_empty(&self) -> bool {
        self.entries == 0
    }

    /// An entry that covers `ip`, which must be canonical.
    #[inline]
    pub(super) fn entry_for(&self, ip: IpAddr) -> Option<IpRange> {
        let (first, last) = match ip {
            IpAddr::V4(ip) => self.v4.covering(ip.into())?.map(|ip| IpAddr::V4(ip.into())).into(),
            IpAddr::V6(ip) => self.v6.covering(ip.into())?.map(|ip| IpAddr::V6(ip.into())).into(),
        };
        Some(IpRange { first, last })
    }

    fn add(&mut self, range: IpRange) {
        match (range.first, range.last) {
            (IpAddr::V4(first), IpAddr::V4(last)) => self.v4.0.push([first.into(), last.into()]),
            (IpAddr::V6(first), IpAddr::V6(last)) => self.v6.0.push([first.into(), last.into()]),
            _ => unreachable!("a range is of one family"),
        }
        self.entries += 1;
    }
}

/// What one plain file says.
#[derive(Default)]
struct Reading {
    ranges: Vec<IpRange>,
    allowed: usize,
    bad: Option<BadLines>,
    header: Option<Header>,
}

impl Reading {
    fn of(text: &str) -> Result<Reading, ListError> {
        let mut reading = Reading::default();
        let mut has_json = false;
        if let Some(document) = parse_json(text) {
            has_json = true;
            json::entries(&document, &mut |entry, range| {
                let offset = || text.find(entry).unwrap_or(0);
                reading.note(entry, range.map(Line::Block), || 1 + text[..offset()].matches('\n').count());
            });
        } else {
            for (line, number) in text.lines().zip(1..) {
                let Some(record) = parse_json(line) else {
                    let meaning = line::parse(line).or_else(|problem| reading.by_header(line).ok_or(problem));
                    reading.note(line, meaning, || number);
                    continue;
                };
                has_json = true;
                json::entries(&record, &mut |entry, range| {
                    reading.note(entry, range.map(Line::Block), || number)
                });
            }
        }
        let good = reading.ranges.len() + reading.allowed;
        let start = text.trim_start();
        match reading.bad.take_if(|bad| bad.count > good) {
            Some(_) if start.starts_with('<') => Err(ListError::WebPage),
            Some(bad) => {
                Err(json_mistake(start).map_or(ListError::MostlyBad { good, bad }, ListError::BadJson))
            }
            None if has_json && good == 0 && start.contains('"') => {
                Err(ListError::JsonWithoutEntries(quoted(start)))
            }
            None => Ok(reading),
        }
    }

    /// Reads a line that has no meaning by itself: as a table's header, or as a row below one.
    fn by_header(&mut self, line: &str) -> Option<Line> {
        if let Some(range) = self.header.as_ref().and_then(|header| header.range_in(line)) {
            return Some(Line::Block(range));
        }
        self.header = Some(Header::parse(line)?);
        Some(Line::Comment)
    }

    fn note(&mut self, text: &str, line: Result<Line, BadRange>, number: impl FnOnce() -> usize) {
        match line {
            Ok(Line::Comment) => {}
            Ok(Line::Block(range)) => self.ranges.push(range),
            Ok(Line::Allow) => self.allowed += 1,
            Err(first_problem) => {
                let first =
                    || BadLines { count: 0, first_number: number(), first_text: quoted(text), first_problem };
                self.bad.get_or_insert_with(first).count += 1;
            }
        }
    }
}

fn parse_json(text: &str) -> Option<Value> {
    let could_be = text.trim_start().starts_with(['{', '[']) && text.len() <= MAX_JSON_BYTES;
    could_be.then(|| serde_json::from_str(text).ok())?
}

/// What is wrong with `text`, if it was meant as one JSON value. A P2P name may start with a bracket too.
fn json_mistake(text: &str) -> Option<String> {
    let is_meant = text.strip_prefix(['{', '['])?.trim_start().starts_with(['{', '"']);
    let mut values = serde_json::Deserializer::from_str(text).into_iter::<serde::de::IgnoredAny>();
    is_meant.then(|| Some(values.find_map(Result::err)?.to_string()))?
}

fn quoted(text: &str) -> String {
    text.trim().chars().take(QUOTED_CHARS).collect()
}

/// Entries as their first and last address. Once sorted, none lies inside another, so both their
/// starts and their ends are in order. They are not merged, so that a message can quote one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Ranges<T>(Vec<[T; 2]>);

impl<T: Copy + Ord> Ranges<T> {
    fn sort(&mut self) {
        self.0.sort_unstable_by_key(|&[first, last]| (first, std::cmp::Reverse(last)));
        self.0.dedup_by(|[_, next_last], [_, kept_last]| next_last <= kept_last);
        self.0.shrink_to_fit();
    }

    #[inline]
    fn covering(&self, ip: T) -> Option<[T; 2]> {
        let candidate = self.0.partition_point(|&[_, last]| last < ip);
        self.0.get(candidate).copied().filter(|&[first, _]| first <= ip)
    }
}
