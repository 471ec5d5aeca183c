//! HEAD pings and pongs: "do you have this file, and are you busy?"

use std::net::SocketAddr;
use std::ops::Range;

use arrayvec::ArrayVec;

use super::add_endpoints;
use super::selectors::{HEAD_PING, HEAD_PONG, begin};
use crate::wire::reader::Reader;
use crate::wire::{Malformed, ServentId, Sha1Urn, VENDOR_CODE, ggep};

const WANTS_RANGES: u8 = 0x01;
const WANTS_ALTERNATES: u8 = 0x02;
const HAS_GGEP: u8 = 0x10;

const NOT_FOUND: u8 = 0;
const COMPLETE: u8 = 1;
const PARTIAL: u8 = 2;
const FIREWALLED: u8 = 0x04;

const URN_LEN: usize = 41;
const MAX_RANGES: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HeadPing {
    /// Version 1 wants a pong of fixed fields, and later ones a GGEP block.
    pub version: u16,
    pub urn: Sha1Urn,
    pub wants_ranges: bool,
    pub wants_alternates: bool,
    /// The servent that it is meant for, if it is sent to that servent's push proxy.
    pub target: Option<ServentId>,
}

/// What a servent has of a file, and how soon it could serve it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Holding {
    /// `None` if it has all of it.
    pub ranges: Option<Vec<Range<u64>>>,
    /// Below 0, how many upload slots are free. Otherwise the length of the queue, or 127 if it is full.
    pub queue: i8,
    /// Other sources of the file.
    pub alternates: Vec<SocketAddr>,
}

impl HeadPing {
    pub(super) fn read(version: u16, mut reader: Reader<'_>) -> Result<HeadPing, Malformed> {
        let flags = reader.u8()?;
        let urn = Sha1Urn::parse(reader.bytes(URN_LEN)?).ok_or(Malformed("HEAD ping"))?;
        let target = ggep::find(reader.rest, b"PUSH").filter(|_| flags & HAS_GGEP != 0);
        Ok(HeadPing {
            version,
            urn,
            wants_ranges: flags & WANTS_RANGES != 0,
            wants_alternates: flags & WANTS_ALTERNATES != 0,
            target: target.and_then(|entry| entry.short_data()?.first_chunk().copied()).map(ServentId),
        })
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        let flag = |set: bool, flag: u8| if set { flag } else { 0 };
        begin(out, HEAD_PING, self.version);
        out.push(
            flag(self.wants_ranges, WANTS_RANGES)
                | flag(self.wants_alternates, WANTS_ALTERNATES)
                | flag(self.target.is_some(), HAS_GGEP),
        );
        out.extend_from_slice(&self.urn.to_ascii());
        if let Some(target) = self.target {
            ggep::Writer::new(out).add(b"PUSH", &target.0);
        }
    }

    /// Appends the payload of the pong that answers it.
    pub fn write_pong(&self, out: &mut Vec<u8>, holding: Option<&Holding>, firewalled: bool) {
        let code = holding.map_or(NOT_FOUND, |holding| {
            let amount = if holding.ranges.is_some() { PARTIAL } else { COMPLETE };
            if firewalled { amount | FIREWALLED } else { amount }
        });
        if self.version < 2 {
            begin(out, HEAD_PONG, 1);
            // No flags, so no lists follow.
            out.extend_from_slice(&[0, code]);
            if let Some(holding) = holding {
                out.extend_from_slice(&VENDOR_CODE);
                out.extend_from_slice(&holding.queue.to_le_bytes());
            }
            return;
        }
        begin(out, HEAD_PONG, 2);
        let mut block = ggep::Writer::new(out);
        block.add(b"C", &[code]);
        let Some(holding) = holding else { return };
        block.add(b"V", &VENDOR_CODE);
        block.add(b"Q", &holding.queue.to_le_bytes());
        if self.wants_alternates {
            add_endpoints(&mut block, b"A", &holding.alternates);
        }
        if let Some(ranges) = holding.ranges.as_ref().filter(|_| self.wants_ranges) {
            add_ranges(&mut block, &ranges[..ranges.len().min(MAX_RANGES)]);
        }
    }
}

/// Each range is its first and last offset, big-endian, in 4 bytes each or in 5 if one needs that.
fn add_ranges(block: &mut ggep::Writer<'_>, ranges: &[Range<u64>]) {
    let (id, width) = if ranges.iter().any(|range| range.end > 1 << 31) { ("R5", 5) } else { ("R", 4) };
    let offsets = ranges.iter().filter(|range| !range.is_empty()).flat_map(|it| [it.start, it.end - 1]);
    let packed: ArrayVec<u8, { 10 * MAX_RANGES }> =
        offsets.flat_map(|offset| offset.to_be_bytes().into_iter().skip(8 - width)).collect();
    block.add(id.as_bytes(), &packed);
}
