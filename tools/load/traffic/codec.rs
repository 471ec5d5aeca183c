//! One link's bytes: framing and inflating what arrives, queueing and deflating what leaves.

use std::io::{self, ErrorKind, Write};

use filbert::wire::{Frame, Frames, MAX_QUERY};
use flate2::write::ZlibEncoder;
use flate2::{Compression, Decompress, FlushDecompress};

/// Queries that a link holds for a relay that isn't reading. Later ones are not sent.
const MAX_BACKLOG: usize = 1 << 20;

#[derive(Default)]
pub struct Decoder {
    inflater: Option<Decompress>,
    /// The start of a message whose end has yet to come.
    partial: Vec<u8>,
}

impl Decoder {
    pub fn new(compressed: bool) -> Decoder {
        Decoder { inflater: compressed.then(|| Decompress::new(true)), partial: Vec::new() }
    }

    /// Hands `take_all` the messages that `bytes` completes, and returns their inflated length. Unlike
    /// a `Framer` it hands over whole runs, so that the checker can keep its state in registers.
    pub fn feed(
        &mut self,
        mut bytes: &[u8],
        scratch: &mut [u8],
        mut take_all: impl FnMut(&mut Frames<'_>),
    ) -> io::Result<usize> {
        let mut total = 0;
        loop {
            let mut plain = match &mut self.inflater {
                None => std::mem::take(&mut bytes),
                Some(inflater) => {
                    let before = (inflater.total_in(), inflater.total_out());
                    inflater.decompress(bytes, scratch, FlushDecompress::None)?;
                    bytes = &bytes[(inflater.total_in() - before.0) as usize..];
                    &scratch[..(inflater.total_out() - before.1) as usize]
                }
            };
            if plain.is_empty() {
                return Ok(total);
            }
            total += plain.len();
            while !self.partial.is_empty() && !plain.is_empty() {
                let (had, more) = (self.partial.len(), plain.len().min(MAX_QUERY));
                self.partial.extend_from_slice(&plain[..more]);
                let Some(frame) = Frame::parse(&self.partial).map_err(io::Error::other)? else {
                    plain = &plain[more..];
                    continue;
                };
                plain = &plain[frame.bytes().len() - had..];
                take_all(&mut Frames(frame.bytes()));
                self.partial.clear();
            }
            let mut frames = Frames(plain);
            take_all(&mut frames);
            Frame::parse(frames.0).map_err(io::Error::other)?;
            self.partial.extend_from_slice(frames.0);
        }
    }
}

#[derive(Default)]
enum Packing {
    #[default]
    Plain,
    Deflated(Box<ZlibEncoder<Vec<u8>>>),
    /// A zlib stream of stored blocks.
    Stored,
}

#[derive(Default)]
pub struct Outbox {
    /// Pongs and hits, which overtake waiting queries.
    pub urgent: Vec<u8>,
    queries: Vec<u8>,
    /// Queries that were deflated beforehand.
    deflated: Vec<u8>,
    unbounded: bool,
    packing: Packing,
    /// Bytes whose order is settled, of which `written` have gone.
    wire: Vec<u8>,
    written: usize,
}

impl Outbox {
    /// One that has room for any number of queries.
    pub fn unbounded() -> Outbox {
        Outbox { unbounded: true, ..Outbox::default() }
    }

    pub fn send_handshake(&mut self, block: &[u8]) {
        self.wire.extend_from_slice(block);
    }

    /// Makes a zlib stream of everything after the handshake.
    pub fn compress(&mut self, stored: bool) {
        self.packing = if stored {
            self.wire.extend_from_slice(&[0x78, 0x01]);
            Packing::Stored
        } else {
            Packing::Deflated(Box::new(ZlibEncoder::new(Vec::new(), Compression::fast())))
        };
    }

    /// Where to append a query, unless too many wait already.
    pub fn room(&mut self) -> Option<&mut Vec<u8>> {
        (self.unbounded || self.queries.len() < MAX_BACKLOG).then_some(&mut self.queries)
    }

    /// Like [`room`](Self::room), for a message that may overtake.
    pub fn urgent_room(&mut self) -> Option<&mut Vec<u8>> {
        (self.urgent.len() < MAX_BACKLOG).then_some(&mut self.urgent)
    }

    /// Takes whole deflate blocks that refer to nothing before them, unless too many wait already. All
    /// else is stored from then on, since our compressor would not know what the relay has inflated.
    pub fn add_deflated(&mut self, blocks: &[u8]) -> bool {
        let room = self.deflated.len() < MAX_BACKLOG;
        if room {
            self.packing = Packing::Stored;
            self.deflated.extend_from_slice(blocks);
        }
        room
    }

    /// Whether the socket has yet to take something that it was offered.
    pub fn is_blocked(&self) -> bool {
        self.written < self.wire.len()
    }

    /// Writes as much as the socket takes.
    pub fn flush(&mut self, socket: &mut impl Write) -> io::Result<()> {
        self.write(socket, true)
    }

    /// Like [`flush`](Self::flush), but leaves the queries waiting.
    pub fn flush_urgent(&mut self, socket: &mut impl Write) -> io::Result<()> {
        self.write(socket, false)
    }

    fn write(&mut self, socket: &mut impl Write, with_queries: bool) -> io::Result<()> {
        while self.is_blocked() || self.pack(with_queries)? {
            match socket.write(&self.wire[self.written..]) {
                Ok(len) => self.written += len,
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::NotConnected) => {
                    break;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Moves what waits to the wire, and says whether there was anything.
    fn pack(&mut self, with_queries: bool) -> io::Result<bool> {
        self.wire.clear();
        self.written = 0;
        if with_queries {
            self.urgent.append(&mut self.queries);
        }
        match &mut self.packing {
            _ if self.urgent.is_empty() => {}
            Packing::Plain => std::mem::swap(&mut self.wire, &mut self.urgent),
            Packing::Deflated(encoder) => {
                encoder.write_all(&self.urgent)?;
                encoder.flush()?;
                std::mem::swap(&mut self.wire, encoder.get_mut());
            }
            Packing::Stored => {
                for block in self.urgent.chunks(u16::MAX.into()) {
                    let [low, high] = (block.len() as u16).to_le_bytes();
                    self.wire.extend_from_slice(&[0, low, high, !low, !high]);
                    self.wire.extend_from_slice(block);
                }
            }
        }
        self.urgent.clear();
        self.wire.append(&mut self.deflated);
        Ok(!self.wire.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use filbert::wire::{Guid, Header, Kind};

    use super::*;

    #[test]
    fn replies_overtake_queries_in_every_packing() {
        for quiet_link in [None, Some(false), Some(true)] {
            let (mut outbox, mut wire, mut kinds) = (Outbox::default(), Vec::new(), Vec::new());
            quiet_link.inspect(|&quiet| outbox.compress(quiet));
            for _ in 0..2 {
                Header::new(Guid::default(), Kind::QUERY, 1).write(outbox.room().unwrap(), &[7; 65_530]);
                Header::new(Guid::default(), Kind::PONG, 1).write(&mut outbox.urgent, &[]);
                outbox.flush(&mut wire).unwrap();
            }
            let mut decoder = Decoder::new(quiet_link.is_some());
            for piece in wire.chunks(7) {
                decoder
                    .feed(piece, &mut [0; 100], |frames| {
                        kinds.extend(frames.map(|frame| frame.header().kind))
                    })
                    .unwrap();
            }
            assert_eq!(kinds, [Kind::PONG, Kind::QUERY, Kind::PONG, Kind::QUERY]);
        }
    }
}
