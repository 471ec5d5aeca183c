//! A table's header row, which settles what its rows alone leave open: that two addresses are the
//! ends of a range, and which is which.

use super::range::{IpRange, parse_ip};

const SEPARATORS: [char; 4] = [',', '\t', ';', '|'];
pub const FIRST_NAMES: [&str; 4] = ["first", "start", "begin", "from"];
pub const LAST_NAMES: [&str; 3] = ["last", "end", "to"];

/// The columns that hold the ends of each range.
pub struct Header {
    first: usize,
    last: usize,
}

impl Header {
    /// `None` unless `line` names both ends, as `start,end` or `ip_from,ip_to` do.
    pub fn parse(line: &str) -> Option<Header> {
        // The whole name counts, since `first_seen` is a date.
        let is_named = |column: &str, names: &[&str]| {
            let mut name: String = column.chars().filter(char::is_ascii_alphanumeric).collect();
            name.make_ascii_lowercase();
            let name =
                ["address", "addr", "range", "ip"].iter().fold(name, |name, noun| name.replace(noun, ""));
            names.contains(&name.as_str())
        };
        let position = |names: &[&str]| columns(line).position(|column| is_named(column, names));
        Some(Header { first: position(&FIRST_NAMES)?, last: position(&LAST_NAMES)? })
    }

    pub fn range_in(&self, row: &str) -> Option<IpRange> {
        let address = |at| parse_ip(columns(row).nth(at)?);
        IpRange::new(address(self.first)?, address(self.last)?).ok()
    }
}

/// A separator in quotes belongs to its column.
fn columns(line: &str) -> impl Iterator<Item = &str> {
    let mut in_quotes = false;
    let ends_column = move |c| {
        in_quotes ^= c == '"';
        !in_quotes && SEPARATORS.contains(&c)
    };
    line.split(ends_column).map(|column| column.trim().trim_matches('"'))
}
