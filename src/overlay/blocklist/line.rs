//! One line of a list in text, whichever of the published layouts it has.

use super::range::{BadRange, IpRange, parse_ends, parse_ip};

const COMMENT: [char; 2] = ['#', ';'];
const SEPARATORS: [char; 3] = [',', '\t', '|'];
/// eMule's `ipfilter.dat` gives each range an access level, and allows it from this one on.
const ALLOWING_LEVEL: u32 = 128;

/// What a line says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Line {
    Comment,
    Block(IpRange),
    Allow,
}

pub fn parse(line: &str) -> Result<Line, BadRange> {
    let line = line.trim();
    // A spreadsheet saves an empty row as its separators.
    let is_blank = line.chars().all(|c| matches!(c, ',' | '"'));
    if is_blank || line.trim_start_matches('"').starts_with(COMMENT) || line.starts_with("//") {
        return Ok(Line::Comment);
    }
    // A name in the P2P layout may hold anything, even the characters that start a comment.
    let ends = [line.find(COMMENT), line.rfind(COMMENT), line.find(" //"), Some(line.len())];
    let mut problem = BadRange::Unknown;
    for end in ends.into_iter().flatten() {
        let (entry, comment) = line.split_at(end);
        match parse_entry(entry, comment) {
            Err(BadRange::Unknown) => {}
            Err(known) => problem = known,
            found => return found,
        }
    }
    Err(problem)
}

fn parse_entry(entry: &str, comment: &str) -> Result<Line, BadRange> {
    let in_columns = || parse_columns(entry, comment);
    // Only an eMule line has a range before its first comma, and its label may look like anything.
    if entry.split_once(',').is_some_and(|(first, _)| parse_ends(first).is_some()) {
        return in_columns();
    }
    // The colons of an IPv6 range must not be taken for the end of a name.
    let named = || {
        let after_name = [entry.rsplit_once(':'), entry.split_once(':')];
        after_name.into_iter().flatten().find_map(|(_, range)| parse_ends(range.trim_end_matches('"')))
    };
    match parse_ends(entry).or_else(named) {
        Some((first, last)) => IpRange::new(first, last).map(Line::Block),
        None => in_columns(),
    }
}

/// The first column that is a range, or the first two that are its ends, and then anything.
fn parse_columns(entry: &str, comment: &str) -> Result<Line, BadRange> {
    let entry = entry.trim();
    if let Ok(range) = entry.parse::<IpRange>() {
        // What looked like a comment may be the next column of a table with semicolons.
        let rest = comment.strip_prefix(';').unwrap_or_default();
        return match range.single().zip(rest.split(';').next().and_then(parse_ip)) {
            Some(_) if !rest.contains(';') => Err(BadRange::SeveralAddresses),
            Some((first, last)) => IpRange::new(first, last).map(Line::Block),
            None => Ok(Line::Block(range)),
        };
    }
    let separators: &[char] = if entry.contains(SEPARATORS) { &SEPARATORS } else { &[' '] };
    let all_columns = entry
        .split(separators)
        .map(|column| column.trim().trim_matches('"'))
        .filter(|column| !column.is_empty());
    // Names and dates may come first, but an address with a mistake in it must not be passed over.
    let is_label = |column: &&str| column.matches('.').count() < 2 && column.parse::<IpRange>().is_err();
    let mut columns = all_columns.clone().skip_while(|column| separators == SEPARATORS && is_label(column));
    let mut range: IpRange = columns.next().ok_or(BadRange::Unknown)?.parse()?;
    let mut next = columns.next();
    if let Some(first) = range.single() {
        match next.map(|column| (column, parse_ip(column))) {
            Some((_, Some(last))) => {
                next = columns.next();
                // Addresses alone could as well be so many entries.
                if all_columns.clone().all(|column| parse_ip(column).is_some()) {
                    return Err(BadRange::SeveralAddresses);
                }
                range = IpRange::new(first, last)?;
            }
            // A line of a hosts file.
            Some(_) if first.is_unspecified() || first.is_loopback() => return Err(BadRange::HostName),
            _ => {}
        }
    }
    // Better refused than read in part: a second entry, or a range with a mistake in its end.
    if next.is_some_and(|column| column.parse::<IpRange>().is_ok() || column.starts_with(['-', '/'])) {
        return Err(BadRange::Unknown);
    }
    let has_level = entry.contains(',') && range_has_two_ends(entry);
    let level = next.filter(|_| has_level).and_then(|level| level.parse::<u32>().ok());
    Ok(if level.is_some_and(|level| level >= ALLOWING_LEVEL) { Line::Allow } else { Line::Block(range) })
}

/// After a lone address or a CIDR block, a number is a count or a score and not a level.
fn range_has_two_ends(entry: &str) -> bool {
    let mut columns = entry.split(',').map(|column| column.trim().trim_matches('"'));
    columns.next().and_then(parse_ends).is_some() || columns.next().and_then(parse_ip).is_some()
}
