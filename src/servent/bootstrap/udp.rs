//! Asking a UDP host cache: one ping that asks for cached hosts, and the pong that lists them.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use super::answer::{Failure, MayCall, usable};
use crate::client::http::look_up;
use crate::wire::{Frame, Guid, Header, Kind, Pong, ggep};

/// gtk-gnutella drops a request that has waited 5 s for its turn.
const TIMEOUT: Duration = Duration::from_secs(6);
const MAX_DATAGRAM: usize = 4096;
const PONG_FIELDS_LEN: usize = 14;
/// `SCP`'s flag for hosts with room for an ultrapeer. Those with room for a leaf are listed without it.
const WANTS_ULTRAPEER_SLOT: u8 = 0x01;

pub fn ask(host: &str, may_call: MayCall<'_>) -> Result<Vec<SocketAddr>, Failure> {
    let mut bits = [0; 16];
    getrandom::fill(&mut bits).expect("the system has randomness");
    let guid = Guid::from_random(u128::from_ne_bytes(bits));
    let (socket, cache) = send(host, &ping(guid), may_call).map_err(Failure::Unreached)?;
    let deadline = Instant::now() + TIMEOUT;
    let mut datagram = [0; MAX_DATAGRAM];
    while let Some(left) = deadline.checked_duration_since(Instant::now()).filter(|left| !left.is_zero()) {
        let len = match socket.set_read_timeout(Some(left)).and_then(|()| socket.recv(&mut datagram)) {
            Ok(len) => len,
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => continue,
            Err(error) => return Err(Failure::Unreached(error)),
        };
        if let Some(hosts) = hosts_in(&datagram[..len], guid, cache) {
            return if hosts.is_empty() {
                Err(Failure::useless("its pong has no host that we may dial"))
            } else {
                Ok(hosts)
            };
        }
    }
    Err(Failure::useless("it did not answer; a firewall may be dropping UDP"))
}

fn ping(guid: Guid) -> Vec<u8> {
    let mut ping = Vec::new();
    Header::new(guid, Kind::PING, 1).write_with(&mut ping, |payload| {
        ggep::Writer::new(payload).add(b"SCP", &[WANTS_ULTRAPEER_SLOT]);
    });
    ping
}

/// Sends to the first address that has a route. The socket then hears from that address alone.
fn send(host: &str, datagram: &[u8], may_call: MayCall<'_>) -> io::Result<(UdpSocket, SocketAddr)> {
    let send_to = |addr: SocketAddr| {
        let any: IpAddr =
            if addr.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let socket = UdpSocket::bind((any, 0))?;
        socket.connect(addr)?;
        socket.send(datagram)?;
        Ok((socket, addr))
    };
    let mut sent = Err(io::Error::other("it is at an address that we may not call"));
    for addr in look_up(host)?.filter(|&addr| may_call(addr)) {
        sent = sent.or_else(|_| send_to(addr));
    }
    sent
}

/// The hosts in `datagram`, if it is the pong to our ping.
fn hosts_in(datagram: &[u8], guid: Guid, cache: SocketAddr) -> Option<Vec<SocketAddr>> {
    let frame = Frame::parse(datagram).ok()??;
    let header = frame.header();
    if header.kind != Kind::PONG || header.guid != guid || Pong::parse(frame.payload()).is_err() {
        return None;
    }
    let extensions = &frame.payload()[PONG_FIELDS_LEN..];
    let packed =
        |id: &[u8]| ggep::find(extensions, id).and_then(|entry| entry.data().ok()).unwrap_or_default();
    let (ipv4, ipv6) = (packed(b"IPP"), packed(b"IPP6"));
    // Only a dedicated cache says so. Any other is a servent, and worth a call itself.
    let itself = ggep::find(extensions, b"UDPHC").is_none().then_some(cache);
    Some(usable(itself.into_iter().chain(endpoints::<4>(&ipv4)).chain(endpoints::<16>(&ipv6)), cache.ip()))
}

/// Addresses of `N` bytes, each followed by its port.
fn endpoints<const N: usize>(packed: &[u8]) -> impl Iterator<Item = SocketAddr>
where
    IpAddr: From<[u8; N]>,
{
    packed.chunks_exact(N + 2).filter_map(|endpoint| {
        let (&ip, port) = endpoint.split_first_chunk::<N>()?;
        Some(SocketAddr::new(ip.into(), u16::from_le_bytes(port.try_into().ok()?)))
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const GUID: Guid = Guid([7; 16]);

    fn pong(guid: Guid, extensions: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
        let mut datagram = Vec::new();
        Header::new(guid, Kind::PONG, 1).write_with(&mut datagram, |payload| {
            payload.extend([0; PONG_FIELDS_LEN]);
            extensions(payload);
        });
        datagram
    }

    fn hosts(datagram: &[u8]) -> Option<Vec<String>> {
        let hosts = hosts_in(datagram, GUID, "11.0.0.1:9".parse().unwrap())?;
        Some(hosts.iter().map(SocketAddr::to_string).collect())
    }

    #[test]
    fn a_servent_is_a_host_itself_and_a_dedicated_cache_is_not() {
        let listing = |ids: &'static [&[u8]]| {
            pong(GUID, |payload| {
                let mut block = ggep::Writer::new(payload);
                block.add(b"IPP", &[11, 0, 0, 2, 0xCA, 0x18, 10, 0, 0, 3, 1, 0, 99]);
                ids.iter().for_each(|id| block.add(id, &[]));
            })
        };
        assert_eq!(hosts(&listing(&[])).unwrap(), ["11.0.0.1:9", "11.0.0.2:6346"]);
        assert_eq!(hosts(&listing(&[b"UDPHC"])).unwrap(), ["11.0.0.2:6346"]);
        assert_eq!(hosts(&pong(Guid([8; 16]), |_| {})), None);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn any_list_gives_only_public_hosts(packed: Vec<u8>, is_ipv6: bool) {
            let id: &[u8] = if is_ipv6 { b"IPP6" } else { b"IPP" };
            let datagram = pong(GUID, |payload| ggep::Writer::new(payload).add(id, &packed));
            let hosts = hosts_in(&datagram, GUID, "11.0.0.1:9".parse().unwrap()).unwrap();
            prop_assert!(hosts.iter().all(|host| crate::overlay::is_public(host.ip())));
        }
    }
}
