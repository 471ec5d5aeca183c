//! Answering queries from the files that we share.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use arrayvec::ArrayVec;

use super::families::{self, Place};
use super::links::Links;
use super::mail::Mail;
use super::shared::Shared;
use super::udp;
use crate::base::link_id::LinkId;
use crate::catalog::{Catalog, Media};
use crate::flow::Work;
use crate::wire::{Header, Kind, MAX_RECORDS, Query, Responder, Wishes};

/// The most files that we answer one query with.
const MAX_RESULTS: usize = 50;
/// The way back can be longer than the hops of the copy that reached us.
const LEAST_HIT_TTL: u8 = 7;
/// We don't measure our upload speed, so hits claim an ordinary one.
pub const SPEED_KBPS: u32 = 1000;

#[derive(Debug)]
pub(super) struct Answers {
    shared: Arc<Shared>,
    /// This worker's handle on the catalog, which is replaced as a whole.
    catalog: Arc<Catalog>,
    version: u64,
    words: String,
    /// The whole hits for one query.
    hits: Vec<u8>,
}

impl Answers {
    pub fn new(shared: &Arc<Shared>) -> Answers {
        Answers {
            shared: shared.clone(),
            catalog: shared.catalog(),
            version: 0,
            words: String::new(),
            hits: Vec::new(),
        }
    }

    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// A query must find the files that were announced as shared before it came.
    #[inline]
    pub fn take_up_catalog(&mut self) {
        let version = self.shared.content_version();
        if std::mem::replace(&mut self.version, version) != version {
            self.catalog = self.shared.catalog();
        }
    }

    /// Sends hits for the files that we share.
    #[inline]
    pub fn answer(&mut self, links: &mut Links, mail: &mut Mail, to: LinkId, header: Header, payload: &[u8]) {
        if !self.catalog.is_empty()
            && let Ok(query) = Query::parse(payload)
        {
            self.answer_from_catalog(links, mail, to, header, query);
        }
    }

    fn answer_from_catalog(
        &mut self,
        links: &mut Links,
        mail: &mut Mail,
        to: LinkId,
        header: Header,
        query: Query<'_>,
    ) {
        let needs_push = self.shared.reachability.needs_push();
        if needs_push && query.has_flag(Query::FIREWALLED) {
            return;
        }
        let wishes = Wishes::of(query);
        let (media, mut files) = (Media::from_ggep(&wishes.media()), ArrayVec::<_, MAX_RESULTS>::new());
        if wishes.whats_new {
            files.extend(self.catalog.newest(media));
        } else {
            wishes.fold(&mut self.words);
            self.catalog.answer_among(media, &self.words, wishes.urn, MAX_RESULTS, |file| files.push(file));
        }
        links.charge(Work::SEARCH);
        if files.is_empty() {
            return;
        }
        let Some((known, peer)) = self.known_as(links, to) else { return };
        let Some(Place { addr, also }) = families::place_for(&self.shared, known, peer, wishes.families)
        else {
            return;
        };
        let responder =
            Responder { addr, servent: self.shared.setup.servent_id, speed_kbps: SPEED_KBPS, needs_push };

        let hit = Header::new(header.guid, Kind::HIT, header.hops.saturating_add(2).max(LEAST_HIT_TTL));
        self.hits.clear();
        for files in files.chunks(MAX_RECORDS) {
            let proxies = if needs_push { self.shared.push_proxies() } else { ArrayVec::new() };
            hit.write_with(&mut self.hits, |out| responder.write_with_ipv6(out, files, &proxies, also));
        }
        udp::send_hits(&self.shared, links, mail, to, header, &query, &self.hits);
    }

    /// Our address as the link or the GUESS client `to` knows it, and its own.
    fn known_as(&self, links: &Links, to: LinkId) -> Option<(SocketAddr, IpAddr)> {
        if let Some(link) = links.get(to) {
            return Some((link.advertised, link.opening.peer.ip()));
        }
        let client = IpAddr::from(*to.endpoint()?.ip());
        Some((self.shared.address_for(client), client))
    }
}
