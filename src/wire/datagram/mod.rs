//! What travels in datagrams, and the vendor messages on links that go with it.

mod head;
mod hits;
mod ping;
mod query;
mod selectors;
mod vendor;

use std::net::{IpAddr, SocketAddr};

use arrayvec::ArrayVec;

pub use self::head::{HeadPing, Holding};
pub use self::hits::{cut_hit, token_of};
pub use self::ping::{MAX_HOSTS, UdpPing, UdpPong, serves_guess};
pub use self::query::{key_of, return_address, with_return_address};
pub use self::selectors::{HEAD_PING, PROXY_VETO, UDP_CONNECT_BACK};
pub use self::vendor::UdpVendor;
use super::{Frame, Malformed, ggep};

/// The most that we put in a datagram, so that no usual path has to fragment it.
pub const MAX_DATAGRAM: usize = 1200;

/// Ports below this belong to other services, which a forged source could set talking to us.
pub const LEAST_PORT: u16 = 1024;

/// A GUESS query key, or the token of a claim: bytes that their maker wants to see again.
pub type Token = ArrayVec<u8, 16>;

/// The one message that is the whole datagram. gtk-gnutella's semi-reliable layer, G2 and lengths
/// with flags in them all fail this test.
pub fn parse(datagram: &[u8]) -> Result<Frame<'_>, Malformed> {
    let frame = Frame::parse(datagram).ok().flatten();
    frame.filter(|frame| frame.bytes().len() == datagram.len()).ok_or(Malformed("datagram"))
}

fn token(entry: ggep::Entry<'_>) -> Option<Token> {
    Token::try_from(&entry.short_data()?[..]).ok().filter(|token| !token.is_empty())
}

/// The address and then the port: 6 bytes, or 18 for IPv6.
fn endpoint(addr: SocketAddr) -> ArrayVec<u8, 18> {
    let mut bytes = ArrayVec::new();
    match addr.ip() {
        IpAddr::V4(ip) => bytes.extend(ip.octets()),
        IpAddr::V6(ip) => bytes.extend(ip.octets()),
    }
    bytes.extend(addr.port().to_le_bytes());
    bytes
}

/// Adds the first IPv4 addresses as a list of endpoints, unless there are none.
fn add_endpoints(block: &mut ggep::Writer<'_>, id: &[u8], addrs: &[SocketAddr]) {
    let listed = addrs.iter().filter(|addr| addr.is_ipv4()).take(MAX_HOSTS);
    let packed: ArrayVec<u8, { 6 * MAX_HOSTS }> = listed.flat_map(|&addr| endpoint(addr)).collect();
    if !packed.is_empty() {
        block.add(id, &packed);
    }
}
