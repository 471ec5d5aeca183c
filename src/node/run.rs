//! Consecutive queries from one link, as they will leave for our peers.

use std::ops::Range;

use super::envelope::PostedRun;
use crate::base::link_id::LinkId;
use crate::route::Keywords;
use crate::route::bonchi::Endings;
use crate::wire::bonchi::{Digest, NodeId, PathStack};
use crate::wire::{Frame, Frames, HEADER_LEN, Header};

/// How a link wants its queries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Form {
    Plain,
    /// With BONCHI's path stacks.
    Stacked,
    /// With empty stacks, for a BONCHI link that floods for now.
    Bare,
}

#[derive(Clone, Debug)]
pub(super) struct Entry {
    pub header: Header,
    /// Once BONCHI has withheld it from some link: its digest, and its place on the shelf.
    pub withheld: Option<(Digest, Range<u64>)>,
    /// Where it lies in each form.
    places: [Range<usize>; 3],
}

/// Its buffers are reused. A slice of input bounds its size.
#[derive(Debug, Default)]
pub(super) struct Run {
    pub entries: Vec<Entry>,
    /// The stacked form and what belongs to it are empty unless some link has BONCHI. The bare form
    /// is made when it is needed.
    forms: [Vec<u8>; 3],
    pub paths: Vec<PathStack>,
    /// The nodes that any of its queries has passed.
    pub passed: Vec<NodeId>,
    /// Some stack names a step of a dynamic query.
    pub has_steps: bool,
    /// Worked out for each entry only if some link needs them.
    pub keywords: Vec<Keywords>,
    pub endings: Vec<Endings>,
    words: String,
}

impl Run {
    /// Adds a query. `header` is as it will leave; a path is as it came, with the id that we add.
    #[inline]
    pub fn push(&mut self, header: Header, payload: &[u8], path: Option<(&PathStack, NodeId)>) {
        let [plain, stacked, _] = &mut self.forms;
        let starts = [plain.len(), stacked.len()];
        header.write(plain, payload);
        if let Some((path, us)) = path {
            self.passed.extend_from_slice(path);
            self.has_steps |= path.step().is_some();
            let mut path = path.clone();
            path.push(us);
            header.write_with(stacked, |out| {
                out.extend_from_slice(payload);
                path.write(out);
            });
            self.paths.push(path);
        }
        let places = [starts[0]..plain.len(), starts[1]..stacked.len(), 0..0];
        self.entries.push(Entry { header, withheld: None, places });
    }

    pub fn bytes(&self, form: Form) -> &[u8] {
        &self.forms[form as usize]
    }

    /// Where some consecutive entries lie in one form.
    #[inline]
    pub fn place(&self, entries: Range<usize>, form: Form) -> Range<usize> {
        let place = |at: usize| &self.entries[at].places[form as usize];
        place(entries.start).start..place(entries.end - 1).end
    }

    /// One entry's whole message.
    pub fn message(&self, at: usize, form: Form) -> Frame<'_> {
        Frame::whole(&self.bytes(form)[self.place(at..at + 1, form)])
    }

    /// Spares [`Run::need_keywords`] the query that is about to be added.
    #[inline]
    pub fn offer_keywords(&mut self, keywords: &Keywords) {
        if self.keywords.len() == self.entries.len() {
            self.keywords.push(keywords.clone());
        }
    }

    pub fn need_keywords(&mut self) {
        for at in self.keywords.len()..self.entries.len() {
            let payload =
                &self.forms[Form::Plain as usize][self.place(at..at + 1, Form::Plain)][HEADER_LEN..];
            self.keywords.push(Keywords::of_query(payload, &mut self.words));
        }
    }

    pub fn need_bare_form(&mut self) {
        let [plain, _, bare] = &mut self.forms;
        if !bare.is_empty() {
            return;
        }
        for (entry, query) in self.entries.iter_mut().zip(Frames(plain)) {
            let start = bare.len();
            entry.header.write_with(bare, |out| {
                out.extend_from_slice(query.payload());
                PathStack::default().write(out);
            });
            entry.places[Form::Bare as usize] = start..bare.len();
        }
    }

    pub fn need_endings(&mut self) {
        if self.endings.is_empty() {
            self.endings.extend(self.paths.iter().map(Endings::of));
        }
    }

    /// As it goes to the other workers.
    pub fn posted(&self, source: LinkId) -> PostedRun<'_> {
        let [plain, stacked, _] = &self.forms;
        PostedRun { source, plain, stacked }
    }

    pub fn clear(&mut self) {
        self.entries.clear();
        self.forms.iter_mut().for_each(Vec::clear);
        self.paths.clear();
        self.passed.clear();
        self.has_steps = false;
        self.keywords.clear();
        self.endings.clear();
    }
}
