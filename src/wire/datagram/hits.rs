//! Hits in datagrams: cut to size, and marked with the token of the claim that asked for them.

use super::{MAX_DATAGRAM, Token, token};
use crate::wire::reader::Reader;
use crate::wire::{Frame, HEADER_LEN, Hit, Malformed, ggep};

/// A hit's count, address and speed.
const FIELDS_LEN: usize = 11;
/// What the extension `SO` takes beside its token.
const TOKEN_OVERHEAD: usize = 4;

pub fn token_of(hit: &Hit<'_>) -> Option<Token> {
    ggep::find(hit.ggep, b"SO").and_then(token)
}

fn skip_record(reader: &mut Reader<'_>) -> Result<(), Malformed> {
    reader.bytes(8)?;
    reader.until_nul()?;
    reader.until_nul().map(drop)
}

/// Appends the first `wanted` records of a hit as whole messages, each of which fits a datagram
/// unless one record alone is too long. Returns how many records that was. A `token` joins the
/// trailer's GGEP block, if there is one.
pub fn cut_hit(
    message: Frame<'_>,
    wanted: usize,
    token: Option<&[u8]>,
    out: &mut Vec<u8>,
) -> Result<usize, Malformed> {
    let (payload, hit) = (message.payload(), Hit::parse(message.payload())?);
    let mut records = Reader::new(&payload[FIELDS_LEN..], "hit");
    let mut trailer = Reader::new(records.rest, "hit");
    (0..hit.count).try_for_each(|_| skip_record(&mut trailer))?;
    let trailer = trailer.rest;
    let fixed = HEADER_LEN + FIELDS_LEN + trailer.len() + token.map_or(0, |it| TOKEN_OVERHEAD + it.len());

    let total = wanted.min(hit.count.into());
    let mut left = total;
    while left > 0 {
        let (rest, mut count, mut len) = (records.rest, 0, 0);
        while count < left {
            skip_record(&mut records)?;
            let longer = rest.len() - records.rest.len();
            if count > 0 && fixed + longer > MAX_DATAGRAM {
                break;
            }
            len = longer;
            count += 1;
        }
        records.rest = &rest[len..];
        left -= count;
        message.header().write_with(out, |out| {
            out.push(count as u8);
            out.extend_from_slice(&payload[1..FIELDS_LEN]);
            out.extend_from_slice(&rest[..len]);
            write_trailer(trailer, hit.ggep, token, out);
        });
    }
    Ok(total)
}

/// `block` is a part of `trailer`, or empty.
fn write_trailer(trailer: &[u8], block: &[u8], token: Option<&[u8]>, out: &mut Vec<u8>) {
    let Some(token) = token.filter(|_| !block.is_empty()) else { return out.extend_from_slice(trailer) };
    let at = block.as_ptr().addr() - trailer.as_ptr().addr();
    out.extend_from_slice(&trailer[..at]);
    let mut marked = ggep::Writer::new(out);
    ggep::entries(block).filter(|entry| entry.id != b"SO").for_each(|entry| marked.copy(entry));
    marked.add(b"SO", token);
    out.extend_from_slice(&trailer[at + block.len()..]);
}
