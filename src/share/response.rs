//! The heads of our HTTP answers.

use std::time::Duration;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, PercentEncode, utf8_percent_encode};

use super::content::Content;
use crate::wire::USER_AGENT;
use crate::wire::handshake::BlockWriter;
use crate::wire::transfer::{ByteRanges, Firewalled};

/// A peer in the queue must ask again within this time.
pub const POLL_MAX: Duration = Duration::from_secs(120);
/// Those near the head are told to ask often, since a free slot waits for them.
const POLL_MIN_SECONDS_PER_PLACE: usize = 5;
const LONGEST_POLL_MIN_SECONDS: usize = 45;
const RETRY_AFTER_SECONDS: u32 = 15;
/// More would make the head longer than other servents read.
const MAX_LISTED_RANGES: usize = 50;

/// Leaves nothing in a name that could end a line or a quoted string.
pub fn escape(name: &str) -> PercentEncode<'_> {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');
    utf8_percent_encode(name, ESCAPED)
}

pub fn response(status: &str, content_len: u64, keep_alive: bool) -> BlockWriter {
    let mut head = BlockWriter::new(format_args!("HTTP/1.1 {status}"));
    head.header("Server", USER_AGENT)
        .header("Connection", if keep_alive { "Keep-Alive" } else { "close" })
        .header("Content-Length", content_len);
    head
}

pub fn busy(keep_alive: bool) -> BlockWriter {
    let mut head = response("503 Service Unavailable", 0, keep_alive);
    head.header("Retry-After", RETRY_AFTER_SECONDS);
    head
}

pub fn queued(position: usize, length: usize, slots: usize) -> BlockWriter {
    let (min, max) =
        (LONGEST_POLL_MIN_SECONDS.min(position * POLL_MIN_SECONDS_PER_PLACE), POLL_MAX.as_secs());
    let mut head = response("503 Queued", 0, true);
    head.header(
        "X-Queue",
        format_args!("position={position},length={length},limit={slots},pollMin={min},pollMax={max}"),
    );
    head
}

/// Tells a downloader how to push us once this connection has ended.
pub fn name_proxies(head: &mut BlockWriter, us: &Firewalled) {
    if !us.proxies.is_empty() {
        head.header("X-FW-Node-Info", us);
    }
}

/// Adds what every answer about a file says of it.
pub fn describe(head: &mut BlockWriter, content: &Content) {
    let urn = content.urn();
    head.header("X-Gnutella-Content-URN", urn).header("X-Features", "fwalt/0.1");
    if let Some(root) = content.tiger_root() {
        head.header("X-Thex-URI", format_args!("/uri-res/N2X?{urn};{root}"));
    }
    if let Some(available) = content.available() {
        let mut ranges: Vec<_> = available.iter().collect();
        ranges.sort_by_key(|range| std::cmp::Reverse(range.end - range.start));
        head.header("X-Available-Ranges", ranges.into_iter().take(MAX_LISTED_RANGES).collect::<ByteRanges>());
    }
}
