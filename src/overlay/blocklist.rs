//! Addresses that we neither link to, dial nor pass on.

use std::net::{IpAddr, Ipv4Addr};
use std::str::FromStr;

use ipnet::IpNet;

const COMMENT: [char; 2] = ['#', ';'];
const NOT_AN_ENTRY: &str = "is not an address, a CIDR block, a range or `name:first-last`";

/// A set of addresses. It parses from text with one entry a line, and lists join with `collect`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Blocklist {
    v4: Ranges<u32>,
    v6: Ranges<u128>,
    entries: usize,
}

/// The first line of a blocklist that is neither an entry, a comment nor blank.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {number}: {text:?} {problem}")]
pub struct BadLine {
    /// Counted from 1.
    pub number: usize,
    text: String,
    problem: &'static str,
}

impl Blocklist {
    #[inline]
    pub fn contains(&self, ip: IpAddr) -> bool {
        match ip.to_canonical() {
            IpAddr::V4(ip) => self.v4.contains(ip.into()),
            IpAddr::V6(ip) => self.v6.contains(ip.into()),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.entries == 0
    }

    /// The entries that were read, however they overlap.
    pub fn len(&self) -> usize {
        self.entries
    }

    fn add(&mut self, (first, last): (IpAddr, IpAddr)) -> Result<(), &'static str> {
        match (first.to_canonical(), last.to_canonical()) {
            (IpAddr::V4(first), IpAddr::V4(last)) => self.v4.add(first.into(), last.into())?,
            (IpAddr::V6(first), IpAddr::V6(last)) => self.v6.add(first.into(), last.into())?,
            _ => return Err("mixes IPv4 and IPv6"),
        }
        self.entries += 1;
        Ok(())
    }

    fn merged(self) -> Blocklist {
        Blocklist { v4: self.v4.merged(), v6: self.v6.merged(), ..self }
    }
}

impl FromStr for Blocklist {
    type Err = BadLine;

    fn from_str(text: &str) -> Result<Blocklist, BadLine> {
        let mut list = Blocklist::default();
        for (line, number) in text.lines().map(str::trim).zip(1..) {
            if !line.is_empty() && !line.starts_with(COMMENT) {
                let added = parse_line(line).ok_or(NOT_AN_ENTRY).and_then(|range| list.add(range));
                added.map_err(|problem| BadLine {
                    number,
                    text: line.chars().take(100).collect(),
                    problem,
                })?;
            }
        }
        Ok(list.merged())
    }
}

impl FromIterator<Blocklist> for Blocklist {
    fn from_iter<I: IntoIterator<Item = Blocklist>>(lists: I) -> Blocklist {
        let mut all = Blocklist::default();
        for list in lists {
            all.v4.0.extend(list.v4.0);
            all.v6.0.extend(list.v6.0);
            all.entries += list.entries;
        }
        all.merged()
    }
}

/// The first and last address of a line's entry.
fn parse_line(line: &str) -> Option<(IpAddr, IpAddr)> {
    // A name in the P2P format may hold the very characters that start a comment.
    let ends = [line.find(COMMENT), line.rfind(COMMENT), Some(line.len())];
    ends.into_iter().flatten().find_map(|end| parse_entry(&line[..end]))
}

fn parse_entry(entry: &str) -> Option<(IpAddr, IpAddr)> {
    parse_range(entry)
        .or_else(|| parse_range(entry.rsplit_once(':')?.1))
        .or_else(|| parse_block(entry))
        .or_else(|| parse_ip(entry).map(|ip| (ip, ip)))
        .or_else(|| parse_range(entry.split_once(':')?.1))
}

fn parse_range(text: &str) -> Option<(IpAddr, IpAddr)> {
    let (first, last) = text.split_once('-')?;
    Some((parse_ip(first)?, parse_ip(last)?))
}

/// Reads `ip/bits`, or `ip/netmask` as in gtk-gnutella's lists.
fn parse_block(text: &str) -> Option<(IpAddr, IpAddr)> {
    let (ip, size) = text.split_once('/')?;
    let block = match size.trim().parse() {
        Ok(bits) => IpNet::new(parse_ip(ip)?, bits),
        Err(_) => IpNet::with_netmask(parse_ip(ip)?, parse_ip(size)?),
    };
    block.ok().map(|block| (block.network(), block.broadcast()))
}

/// Published lists pad with zeros (`010.000.000.001`) and mean decimal, which `IpAddr` refuses.
fn parse_ip(text: &str) -> Option<IpAddr> {
    let text = text.trim();
    if text.contains(':') {
        return text.parse().ok();
    }
    let mut parts = text.split('.');
    let mut octet = || parts.next()?.parse().ok();
    let ip = Ipv4Addr::new(octet()?, octet()?, octet()?, octet()?);
    parts.next().is_none().then_some(ip.into())
}

/// Inclusive ranges: once merged, they are in order and don't overlap.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Ranges<T>(Vec<(T, T)>);

impl<T: Copy + Ord> Ranges<T> {
    fn add(&mut self, first: T, last: T) -> Result<(), &'static str> {
        if first > last {
            return Err("ends before it starts");
        }
        self.0.push((first, last));
        Ok(())
    }

    fn merged(mut self) -> Ranges<T> {
        self.0.sort_unstable();
        self.0.dedup_by(|next, kept| {
            let overlaps = next.0 <= kept.1;
            if overlaps {
                kept.1 = kept.1.max(next.1);
            }
            overlaps
        });
        self.0.shrink_to_fit();
        self
    }

    #[inline]
    fn contains(&self, ip: T) -> bool {
        let candidate = self.0.partition_point(|&(_, last)| last < ip);
        self.0.get(candidate).is_some_and(|&(first, _)| first <= ip)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn blocks(list: &Blocklist, ip: &str) -> bool {
        list.contains(ip.parse().unwrap())
    }

    #[test]
    fn each_form_blocks_its_addresses_and_no_neighbour() {
        let v4 = ["192.0.2.7", "192.0.2.8", "192.0.2.15", "192.0.2.16"];
        let v6 = ["2001:db8::7", "2001:db8::8", "2001:db8::f", "2001:db8::10"];
        for (line, edges) in [
            ("192.0.2.8/29", v4),
            ("192.0.2.9/29 ; SBL1", v4),
            ("192.0.2.8/255.255.255.248", v4),
            ("\t192.0.2.8 - 192.0.2.15 # was: 192.0.2.0-192.0.2.255", v4),
            ("192.000.002.008-192.000.002.015", v4),
            ("Acme-Co: rack #2; east:192.0.2.8-192.0.2.15", v4),
            ("Rack #2:192.0.2.8-192.0.2.15 # noisy", v4),
            ("::ffff:192.0.2.8/125", v4),
            ("2001:db8::8/125", v6),
            ("2001:db8::8-2001:DB8::F", v6),
            ("Acme:2001:db8::8-2001:db8::f", v6),
        ] {
            let list: Blocklist = format!("# list\r\n\r\n{line}\r\n").parse().unwrap();
            assert_eq!(edges.map(|ip| blocks(&list, ip)), [false, true, true, false], "{line}");
            assert_eq!(list.len(), 1);
        }
    }

    #[test]
    fn the_families_are_apart_but_a_mapped_address_is_ipv4() {
        let list: Blocklist = "192.0.2.1\n::/0".parse().unwrap();
        assert!(blocks(&list, "::ffff:192.0.2.1") && blocks(&list, "::1"));
        assert!(!blocks(&list, "192.0.2.2"));
    }

    #[test]
    fn a_bad_line_is_named() {
        for (line, problem) in [
            ("192.0.2.256", NOT_AN_ENTRY),
            ("192.0.2", NOT_AN_ENTRY),
            ("192.0.2.1:6346", NOT_AN_ENTRY),
            ("192.0.2.0/33", NOT_AN_ENTRY),
            ("192.0.2.1 192.0.2.2", NOT_AN_ENTRY),
            ("example.org", NOT_AN_ENTRY),
            ("192.0.2.9-192.0.2.1", "ends before it starts"),
            ("2001:db8::9-2001:db8::1", "ends before it starts"),
            ("192.0.2.1-2001:db8::1", "mixes IPv4 and IPv6"),
        ] {
            let error = format!("192.0.2.1\n\n{line}").parse::<Blocklist>().unwrap_err();
            assert_eq!(error.to_string(), format!("line 3: {line:?} {problem}"));
        }
    }

    #[test]
    fn joined_lists_agree_with_a_linear_search() {
        let mut rng = fastrand::Rng::with_seed(1);
        let ranges: Vec<_> = (0..200).map(|_| rng.u32(..4000)).map(|at| at..=at + at % 37).collect();
        let lines = ranges.iter().map(|range| [*range.start(), *range.end()].map(Ipv4Addr::from));
        let list: Blocklist = lines.map(|[first, last]| format!("{first}-{last}").parse().unwrap()).collect();
        assert_eq!(list.len(), 200);
        for ip in 0..4100 {
            let listed = ranges.iter().any(|range| range.contains(&ip));
            assert_eq!(list.contains(Ipv4Addr::from(ip).into()), listed, "{ip}");
        }
    }
}
