//! Query hits.

use std::net::{Ipv6Addr, SocketAddr, SocketAddrV4};

use arrayvec::ArrayVec;

use super::address::{add_ipv6, address, ipv4_field};
use super::reader::{Malformed, Reader};
use super::{Extensions, FileRecord, Offer, ServentId, VENDOR_CODE, ggep};

/// The most records that LimeWire parses in one hit.
pub const MAX_RECORDS: usize = 10;
/// The most push proxies that we name in one hit.
pub const MAX_PROXIES: usize = 4;

const PUSH: u8 = 0x01;
const BUSY: u8 = 0x04;
const HAS_GGEP: u8 = 0x20;

/// A hit's payload, with its records checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hit<'a> {
    pub count: u8,
    pub addr: SocketAddr,
    pub speed_kbps: u32,
    pub servent: ServentId,
    pub vendor: Option<[u8; 4]>,
    /// The responder accepts no connections: ask it to call with a push.
    pub needs_push: bool,
    pub busy: bool,
    /// The trailer's GGEP block, or nothing.
    pub ggep: &'a [u8],
    records: &'a [u8],
}

/// One file in a hit that we received.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record<'a> {
    pub index: u32,
    /// Meant to be UTF-8, and not to be trusted.
    pub name: &'a [u8],
    pub extensions: Extensions<'a>,
    size: u32,
}

impl<'a> Record<'a> {
    fn read(reader: &mut Reader<'a>) -> Result<Record<'a>, Malformed> {
        let (index, size) = (reader.u32()?, reader.u32()?);
        Ok(Record { index, size, name: reader.until_nul()?, extensions: Extensions(reader.until_nul()?) })
    }

    /// The file's size, from GGEP `LF` where that is given.
    pub fn size(&self) -> u64 {
        match self.extensions.ggep(b"LF").and_then(|entry| entry.short_data()) {
            Some(bytes) if (1..=8).contains(&bytes.len()) => {
                bytes.iter().rfold(0, |size, &byte| size << 8 | u64::from(byte))
            }
            _ => self.size.into(),
        }
    }
}

impl<'a> Hit<'a> {
    pub fn parse(payload: &'a [u8]) -> Result<Hit<'a>, Malformed> {
        let (body, servent) = payload.split_last_chunk().ok_or(Malformed("hit"))?;
        let mut reader = Reader::new(body, "hit");
        let (count, port, ipv4, speed_kbps) = (reader.u8()?, reader.u16()?, reader.array()?, reader.u32()?);
        let records = reader.rest;
        for _ in 0..count {
            Record::read(&mut reader)?;
        }

        // Old servents send no trailer, and private data may be anything, so nothing here is an error.
        let vendor = reader.array().ok();
        let open_data = reader.u8().and_then(|len| reader.bytes(len.into()));
        let [a, b] = open_data.ok().and_then(<[u8]>::first_chunk).copied().unwrap_or_default();
        let private = if a & b & HAS_GGEP == 0 { &[] } else { reader.rest };
        let ggep = memchr::memchr_iter(ggep::MAGIC, private)
            .take(4)
            .find_map(|at| private[at..].get(..ggep::block_len(&private[at..]).ok()?))
            .unwrap_or_default();

        Ok(Hit {
            count,
            addr: address(ipv4, port, ggep),
            speed_kbps,
            servent: ServentId(*servent),
            vendor,
            needs_push: a & b & PUSH != 0,
            busy: a & b & BUSY != 0,
            ggep,
            records,
        })
    }

    pub fn records(&self) -> impl Iterator<Item = Record<'a>> + use<'a> {
        let mut reader = Reader::new(self.records, "hit");
        (0..self.count).map_while(move |_| Record::read(&mut reader).ok())
    }
}

/// What a hit says about the servent that answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Responder {
    pub addr: SocketAddr,
    pub servent: ServentId,
    pub speed_kbps: u32,
    pub needs_push: bool,
}

impl Responder {
    /// Appends a hit's payload. Panics on more than [`MAX_RECORDS`] files.
    pub fn write_hit(&self, out: &mut Vec<u8>, files: &[FileRecord<'_>]) {
        self.write_proxied_hit(out, files, &[]);
    }

    /// Like [`Responder::write_hit`], and names the ultrapeers that pass pushes on to this servent.
    pub fn write_proxied_hit(&self, out: &mut Vec<u8>, files: &[FileRecord<'_>], proxies: &[SocketAddrV4]) {
        let offers: ArrayVec<_, MAX_RECORDS> = files.iter().copied().map(Offer::from).collect();
        self.write_offers(out, &offers, proxies);
    }

    /// Like [`Responder::write_proxied_hit`], with all that is known of each file.
    pub fn write_offers(&self, out: &mut Vec<u8>, files: &[Offer<'_>], proxies: &[SocketAddrV4]) {
        self.write_with_ipv6(out, files, proxies, None);
    }

    /// Like [`Responder::write_offers`], with an IPv6 address beside an IPv4 one of the same port.
    pub(crate) fn write_with_ipv6(
        &self,
        out: &mut Vec<u8>,
        files: &[Offer<'_>],
        proxies: &[SocketAddrV4],
        also: Option<Ipv6Addr>,
    ) {
        assert!(files.len() <= MAX_RECORDS, "too many records for one hit");
        out.push(files.len() as u8);
        out.extend_from_slice(&self.addr.port().to_le_bytes());
        out.extend_from_slice(&ipv4_field(self.addr));
        out.extend_from_slice(&self.speed_kbps.to_le_bytes());
        files.iter().for_each(|file| file.write(out));

        // The first flag byte says which flags are meaningful and the second holds their values,
        // except for push, where it is the other way round.
        out.extend_from_slice(&VENDOR_CODE);
        out.extend_from_slice(&[2, HAS_GGEP | u8::from(self.needs_push), HAS_GGEP | PUSH]);
        let mut block = ggep::Writer::new(out);
        block.add(b"BH", &[]);
        if !proxies.is_empty() {
            let endpoint =
                |addr: &SocketAddrV4| addr.ip().octets().into_iter().chain(addr.port().to_le_bytes());
            let list: ArrayVec<u8, { 6 * MAX_PROXIES }> =
                proxies.iter().take(MAX_PROXIES).flat_map(endpoint).collect();
            block.add(b"PUSH", &list);
        }
        add_ipv6(&mut block, also.map_or(self.addr, |ip| (ip, self.addr.port()).into()));
        out.extend_from_slice(&self.servent.0);
    }
}
