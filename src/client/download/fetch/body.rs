//! Turning the bodies of a source's answers into pieces.

use std::io::Read;
use std::ops::Range;

use super::super::member::Fault;
use super::super::plan::{MAX_SIZE, PIECE, SourceId};
use super::super::swarm::Swarm;
use crate::client::http::{Response, closed_early, invalid};
use crate::wire::Sha1Urn;

/// What a response carries.
pub struct Content {
    pub range: Range<u64>,
    pub file_size: u64,
    /// A server that knows no ranges would only start over, so it is read to the end.
    pub is_whole_file: bool,
}

impl Content {
    pub fn of(response: &Response, swarm: &Swarm) -> Result<Content, Fault> {
        let mut urns = response.headers.items("X-Gnutella-Content-URN").filter_map(|urn| urn.parse().ok());
        if urns.any(|urn: Sha1Urn| urn != swarm.urn) {
            return Err(invalid("it offers another file").into());
        }
        let is_whole_file = response.code != 206;
        let (range, stated) =
            if is_whole_file { (None, response.content_len()) } else { response.content_range() };
        if let Some(size) = stated.filter(|size| !(1..=MAX_SIZE).contains(size)) {
            return Err(invalid(format!("it says that the file has {size} bytes")).into());
        }
        let file_size = swarm.agree_on_size(stated)?;
        let range =
            if is_whole_file { Some(0..file_size) } else { range.filter(|range| range.end <= file_size) };
        Ok(Content { range: range.ok_or_else(wrong_range)?, file_size, is_whole_file })
    }
}

pub fn wrong_range() -> Fault {
    invalid("it sent a range that we did not ask for").into()
}

/// The bytes from `offset` on, kept from one request to the next until they reach a piece's end.
pub struct Assembly {
    offset: u64,
    bytes: Vec<u8>,
    /// All that was ever read.
    pub received: u64,
}

impl Assembly {
    pub fn new() -> Assembly {
        Assembly { offset: 0, bytes: Vec::with_capacity(PIECE as usize), received: 0 }
    }

    /// The part of `claim` that is still to be asked for.
    pub fn rest_of(&mut self, claim: Range<u64>) -> Range<u64> {
        if claim.start != self.offset || self.position() >= claim.end {
            self.move_to(claim.start);
        }
        self.position()..claim.end
    }

    /// A source may send less than we asked for, or start at an earlier piece.
    pub fn can_take(&self, content: &Content) -> bool {
        let Range { start, .. } = content.range;
        content.range.contains(&self.position()) && (start == self.position() || start.is_multiple_of(PIECE))
    }

    /// Reads `body` into the swarm. False if it stopped early, because others have sent what comes
    /// next. With `as_scrap`, the source has no more of the last piece than this.
    pub fn read(
        &mut self,
        content: &Content,
        mut body: impl Read,
        (swarm, id): (&Swarm, SourceId),
        as_scrap: bool,
    ) -> Result<bool, Fault> {
        let (asked_from, end) = (self.position(), content.range.end);
        if content.range.start != asked_from {
            self.move_to(content.range.start);
        }
        while self.position() < end {
            let piece_end = content.file_size.min((self.offset / PIECE + 1) * PIECE);
            let (from, until) = (self.position(), piece_end.min(end));
            let read = body.by_ref().take(until - from).read_to_end(&mut self.bytes);
            self.received += self.position().saturating_sub(from.max(asked_from));
            read?;
            if self.position() < until {
                return Err(closed_early().into());
            }
            if until == piece_end || as_scrap {
                let next_is_wanted = swarm.store(id, self.offset, &self.bytes)?;
                self.move_to(until);
                if !next_is_wanted && !content.is_whole_file && until > asked_from {
                    break;
                }
            }
        }
        Ok(self.position() == end)
    }

    fn position(&self) -> u64 {
        self.offset + self.bytes.len() as u64
    }

    fn move_to(&mut self, offset: u64) {
        self.offset = offset;
        self.bytes.clear();
    }
}
