//! One copy of each run of requests, for all the links of a worker that send it.
//!
//! A *run* is consecutive requests of one type from one source. A link notes the [`Span`]s of the
//! log that it has yet to send, so letting a request wait on many links copies nothing.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use arrayvec::ArrayVec;

use super::Traffic;
use super::budget::{Budget, Lease, worth_keeping};
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::sys::hints;
use crate::wire::{Frames, Header, Kind};

/// The log is made of pages of this size, and no run crosses from one to the next.
pub const MAX_RUN: usize = 32 * 1024;
const RUNS_PER_PAGE: usize = 256;

/// Where whole messages of one type lie in the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    /// Pages are numbered in order, wrapping.
    page: u32,
    start: u16,
    end: u16,
    messages: u16,
    kind: Kind,
}

impl Span {
    /// The `messages` that lie `within` this span.
    #[inline]
    pub fn part(self, within: Range<usize>, messages: usize) -> Span {
        Span {
            start: self.start + within.start as u16,
            end: self.start + within.end as u16,
            messages: messages as u16,
            ..self
        }
    }

    /// What is left once the `first` part of this span has gone, if anything.
    #[inline]
    pub(super) fn after(self, first: Span) -> Option<Span> {
        (first.end < self.end).then(|| Span {
            start: first.end,
            messages: self.messages - first.messages,
            ..self
        })
    }

    /// Takes in `next` if it lies right behind, and returns whether it did.
    #[inline]
    pub(super) fn absorb(&mut self, next: Span) -> bool {
        let adjoins = (self.page, self.end, self.kind) == (next.page, next.start, next.kind);
        if adjoins {
            self.end = next.end;
            self.messages += next.messages;
        }
        adjoins
    }

    #[inline]
    pub fn messages(self) -> usize {
        self.messages.into()
    }

    #[inline]
    pub(super) fn len(self) -> usize {
        (self.end - self.start).into()
    }

    #[inline]
    pub(super) fn kind(self) -> Kind {
        self.kind
    }

    #[inline]
    pub(super) fn traffic(self) -> Traffic {
        Traffic::of(self.messages.into(), self.len())
    }
}

/// What a fair queue needs to know of a run.
#[derive(Clone, Copy, Debug)]
pub(super) struct Run {
    pub source: LinkId,
    pub since: Tick,
    /// The hop count of its messages, if all have the same.
    hops: Option<u8>,
    start: u16,
    end: u16,
    messages: u16,
}

#[derive(Debug, Default)]
struct Page {
    /// How many spans of it the links hold.
    holds: usize,
    runs: ArrayVec<Run, RUNS_PER_PAGE>,
    bytes: ArrayVec<u8, MAX_RUN>,
}

/// A page goes when no link holds a span of it or of an older page. When the log is full its oldest
/// page goes anyway, and the spans that point there are lost.
#[derive(Debug)]
pub struct RunLog {
    pages: VecDeque<Page>,
    /// The number of the oldest page.
    first: u32,
    /// The most pages that it has had since the last [`RunLog::trim`].
    peak: usize,
    lease: Lease,
}

impl RunLog {
    pub fn new(budget: &Arc<Budget>) -> RunLog {
        RunLog { pages: VecDeque::new(), first: 0, peak: 0, lease: Lease::new(budget) }
    }

    /// Adds a run of at most [`MAX_RUN`] bytes. Give its span to the links before any link sends,
    /// since a page that no link holds is used again.
    pub fn append(&mut self, now: Tick, source: LinkId, run: &[u8]) -> Span {
        let fits = |page: &Page| !page.runs.is_full() && page.bytes.remaining_capacity() >= run.len();
        if !self.pages.back().is_some_and(fits) {
            self.add_page();
        }
        self.peak = self.peak.max(self.pages.len());

        let first = Frames(run).next().expect("a run has a message").header();
        let mut hops = Some(first.hops);
        let mut messages = 0;
        for frame in Frames(run) {
            hops = hops.filter(|&hops| hops == frame.header().hops);
            messages += 1;
        }
        let number = self.first.wrapping_add(self.pages.len() as u32 - 1);
        let page = self.pages.back_mut().expect("just seen to");
        let start = page.bytes.len() as u16;
        page.bytes.try_extend_from_slice(run).expect("a run fits an empty page");
        let end = page.bytes.len() as u16;
        page.runs.push(Run { source, since: now, hops, start, end, messages });
        Span { page: number, start, end, messages, kind: first.kind }
    }

    #[inline(never)]
    fn add_page(&mut self) {
        let most = self.most_pages();
        while self.pages.len() >= most {
            self.drop_oldest_page();
        }
        if self.pages.len() == self.pages.capacity() {
            self.pages.reserve_exact(self.pages.len().clamp(1, most - self.pages.len()));
            self.lease.set(self.pages.capacity() * size_of::<Page>());
        }
        self.pages.push_back(Page::default());
    }

    /// Two at least, so that adding a page never loses the run before.
    fn most_pages(&self) -> usize {
        (self.lease.budget().for_log() / size_of::<Page>()).max(2)
    }

    fn drop_oldest_page(&mut self) {
        // Unlike `pop_front`, this does not move the page out.
        self.pages.drain(..1);
        self.first = self.first.wrapping_add(1);
    }

    #[inline]
    fn index(&self, span: Span) -> usize {
        span.page.wrapping_sub(self.first) as usize
    }

    /// Keeps a span's bytes until it is released.
    #[inline]
    pub(super) fn hold(&mut self, span: Span) {
        let index = self.index(span);
        if let Some(page) = self.pages.get_mut(index) {
            page.holds += 1;
        }
    }

    #[inline]
    pub(super) fn release(&mut self, span: Span) {
        let index = self.index(span);
        let Some(page) = self.pages.get_mut(index) else { return };
        page.holds -= 1;
        if page.holds == 0 {
            self.reclaim();
        }
    }

    fn reclaim(&mut self) {
        while self.pages.len() > 1 && self.pages[0].holds == 0 {
            self.drop_oldest_page();
        }
        // While all links keep up, one page serves again and again, and stays in the cache.
        if let Some(only) = self.pages.front_mut().filter(|page| page.holds == 0) {
            only.runs.clear();
            only.bytes.clear();
        }
    }

    /// `None` if the span is lost.
    #[inline]
    pub(super) fn get(&self, span: Span) -> Option<&[u8]> {
        Some(&self.pages.get(self.index(span))?.bytes[span.start.into()..span.end.into()])
    }

    /// Has the ends of a span loaded, which for most spans is all of it.
    #[inline]
    pub(super) fn prefetch(&self, span: Span) {
        if let Some(bytes) = self.get(span) {
            hints::prefetch(&bytes[0]);
            hints::prefetch(&bytes[bytes.len() - 1]);
        }
    }

    /// The first message of a span and those behind it, as far as they fit in `room` bytes.
    #[inline]
    pub(super) fn prefix(&self, span: Span, room: usize) -> Option<(Span, &[u8])> {
        let bytes = self.get(span)?;
        if bytes.len() <= room {
            return Some((span, bytes));
        }
        let mut frames = Frames(&bytes[..room.max(Header::len_of(bytes))]);
        let whole = frames.0.len();
        let messages = frames.by_ref().count();
        let len = whole - frames.0.len();
        Some((span.part(0..len, messages), &bytes[..len]))
    }

    /// The run in which a span starts.
    fn run_of(&self, span: Span) -> Option<Run> {
        let runs = &self.pages.get(self.index(span))?.runs;
        Some(runs[runs.partition_point(|run| run.end <= span.start)])
    }

    /// The start of a span, as far as it is of one run and has one hop count; that run; that count.
    pub(super) fn first_of_a_kind(&self, span: Span) -> Option<(Span, Run, u8)> {
        let run = self.run_of(span)?;
        if let Some(hops) = run.hops.filter(|_| run.start == span.start && run.end <= span.end) {
            return Some((Span { end: run.end, messages: run.messages, ..span }, run, hops));
        }
        let bytes = self.get(Span { end: span.end.min(run.end), ..span })?;
        let hops = Frames(bytes).next()?.header().hops;
        let alike = Frames(bytes).take_while(|frame| frame.header().hops == hops);
        let (messages, len) =
            alike.fold((0, 0), |(count, len), frame| (count + 1, len + frame.bytes().len()));
        Some((span.part(0..len, messages), run, hops))
    }

    /// Gives back what has not been needed since the last call.
    pub(super) fn trim(&mut self) {
        if self.peak == 0 && self.pages.front().is_some_and(|only| only.runs.is_empty()) {
            self.drop_oldest_page();
        }
        let needed = std::mem::take(&mut self.peak).max(self.pages.len());
        self.pages.shrink_to(worth_keeping(self.pages.capacity(), needed).min(self.most_pages()));
        self.lease.set(self.pages.capacity() * size_of::<Page>());
    }
}
