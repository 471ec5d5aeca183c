use std::io::{Cursor, Write};
use std::net::Ipv4Addr;

use flate2::Compression;
use flate2::write::GzEncoder;

use super::*;

const V4: [&str; 4] = ["192.0.2.7", "192.0.2.8", "192.0.2.15", "192.0.2.16"];
const V6: [&str; 4] = ["2001:db8::7", "2001:db8::8", "2001:db8::f", "2001:db8::10"];
const ENTRY: &str = "Example:192.0.2.8-192.0.2.15\n";

fn read(bytes: impl AsRef<[u8]>) -> Result<(List, Option<BadLines>), ListError> {
    List::read("list", bytes.as_ref().to_vec())
}

#[track_caller]
fn flawless(bytes: impl AsRef<[u8]>) -> Blocklist {
    let (list, bad) =
        read(&bytes).unwrap_or_else(|error| panic!("{}: {error}", bytes.as_ref().escape_ascii()));
    assert_eq!(bad, None);
    [list].into_iter().collect()
}

fn refusal(bytes: impl AsRef<[u8]>) -> String {
    read(bytes).unwrap_err().to_string()
}

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

/// Checks for one entry, from the second of `edges` to the third.
#[track_caller]
fn assert_one_entry(bytes: impl AsRef<[u8]>, edges: [&str; 4]) {
    let list = flawless(&bytes);
    let found = (list.len(), edges.map(|edge| list.contains(ip(edge))));
    assert_eq!(found, (1, [false, true, true, false]), "{}", bytes.as_ref().escape_ascii());
}

fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut packer = GzEncoder::new(Vec::new(), Compression::fast());
    packer.write_all(bytes.as_ref()).unwrap();
    packer.finish().unwrap()
}

fn zip(members: &[&str]) -> Vec<u8> {
    let mut packer = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (number, member) in members.iter().enumerate() {
        packer.start_file(format!("lists/{number}"), zip::write::SimpleFileOptions::default()).unwrap();
        packer.write_all(member.as_bytes()).unwrap();
    }
    packer.finish().unwrap().into_inner()
}

fn tar(member: &str) -> Vec<u8> {
    let mut header = tar::Header::new_gnu();
    header.set_size(member.len() as u64);
    let mut packer = tar::Builder::new(Vec::new());
    packer.append_data(&mut header, "list", member.as_bytes()).unwrap();
    packer.into_inner().unwrap()
}

#[test]
fn each_layout_blocks_its_addresses_and_no_neighbour() {
    for (line, edges) in [
        ("192.0.2.8/29", V4),
        ("192.0.2.9/29 ; SBL1", V4),
        ("192.0.2.8/29 // noisy", V4),
        ("192.0.2.8/29 noisy", V4),
        ("192.0.2.8/29,4000", V4),
        ("192.0.2.8/255.255.255.248", V4),
        ("\t192.0.2.8 - 192.0.2.15 # was: 192.0.2.0-192.0.2.255", V4),
        ("192.0.2.8 – 192.0.2.15", V4),
        ("192.000.002.008-192.000.002.015", V4),
        ("Acme-Co: rack #2; east:192.0.2.8-192.0.2.15", V4),
        ("Acme, Inc:192.0.2.8-192.0.2.15", V4),
        ("[Acme] 10.0.0.1, again:192.0.2.8-192.0.2.15", V4),
        ("10.0.0.1 abuser:192.0.2.8-192.0.2.15", V4),
        ("Rack #2:192.0.2.8-192.0.2.15 # noisy", V4),
        ("192.000.002.008 - 192.000.002.015 , 000 , Acme, Inc: 10.0.0.1-10.0.0.2", V4),
        ("192.0.2.8-192.0.2.15,127,", V4),
        ("192.0.2.8 , 192.0.2.15 , 100 , Acme", V4),
        ("\"192.0.2.8\",\"192.0.2.15\",\"NL\"", V4),
        ("2024-01-02 10:00,Acme,192.0.2.8/29,443", V4),
        ("192.0.2.8;192.0.2.15;NL", V4),
        ("192.0.2.8\t192.0.2.15\t29\t4000\tAcme, Inc", V4),
        ("192.0.2.*", ["192.0.1.255", "192.0.2.0", "192.0.2.255", "192.0.3.0"]),
        ("192.0.2.8\t300", ["192.0.2.7", "192.0.2.8", "192.0.2.8", "192.0.2.9"]),
        ("::ffff:192.0.2.8/125", V4),
        ("2001:db8::8/125", V6),
        ("2001:db8::8-2001:DB8::F", V6),
        ("2001:db8::8 - 2001:db8::f , 0 , Acme", V6),
        ("Acme:2001:db8::8-2001:db8::f", V6),
    ] {
        assert_one_entry(format!("# list\r\n// of ours\r\n\r\n{line}\r\n"), edges);
    }
}

#[test]
fn a_header_says_which_columns_are_the_ends() {
    for table in [
        "start,end\n192.0.2.8,192.0.2.15",
        "\"IP_From\"\t\"IP_To\"\t\"Name\"\n192.0.2.8\t192.0.2.15\t",
        "name,first_seen,Last address,First address\n\"Acme, Inc\",2024-01-02,192.0.2.15,192.0.2.8",
        "start;end\n192.0.2.8;192.0.2.15",
    ] {
        assert_one_entry(table, V4);
    }
}

#[test]
fn an_emule_range_is_allowed_from_level_128() {
    let allowed = "192.000.002.000 - 192.000.002.007 , 128 , A\n192.0.2.16 , 192.0.2.99 , 200 , B\n";
    assert_one_entry(format!("{allowed}192.000.002.008 - 192.000.002.015 , 127 , C"), V4);
}

#[test]
fn json_is_read_whatever_its_schema() {
    for json in [
        "{\"cidr\":\"192.0.2.8/29\",\"sblid\":\"SBL1\"}\n{\"type\":\"metadata\",\"timestamp\":1,\"records\":1}\n",
        "[\n  \"192.0.2.8/29\"\n]",
        r#"{"created": "2024-01-02", "version": "1.2.3", "prefixes": [{"ip_prefix": "192.0.2.8/29"}]}"#,
        r#"[{"startAddress": "192.0.2.8", "endAddress": "192.0.2.15"}]"#,
        r#"[{"ip": "192.0.2.8", "prefix": 29}]"#,
        r#"[{"ip": "192.0.2.8", "prefix": 29.0}]"#,
        r#"[{"network": "192.0.2.8", "netmask": "255.255.255.248"}]"#,
        r#"{"192.0.2.8/29": {"reason": "spam"}}"#,
        r#"{"allow": ["192.0.2.7"], "deny": ["192.0.2.8-192.0.2.15"]}"#,
    ] {
        assert_one_entry(json, V4);
    }
    assert!(flawless("[]").is_empty());
    let (_, bad) = read("[\n\"192.0.2.1\",\n\"192.0.2.0/33\"]").unwrap();
    assert_eq!(bad.unwrap().first_number, 3);
    let (list, bad) = read(r#"["192.0.2.1", {"ip": "192.0.2.8", "prefix": 33}]"#).unwrap();
    assert_eq!((list.len(), bad.unwrap().count), (1, 1));
}

#[test]
fn packed_lists_are_known_by_their_content() {
    let with_note = zip(&["Thanks for using our list.\nSee our site.", ENTRY, ""]);
    let joined = [gzip("# first part\n"), gzip(ENTRY)].concat();
    for packed in [gzip(ENTRY), gzip(gzip(ENTRY)), joined, with_note, gzip(tar(ENTRY))] {
        assert_one_entry(packed, V4);
    }
    assert_eq!(flawless(zip(&[ENTRY, "2001:db8::/32"])).len(), 2);
}

#[test]
fn what_a_list_may_unpack_to_is_capped() {
    let text = ENTRY.repeat(1000);
    let fits = |packed: &[u8], most: usize| unpack::files_in(packed.to_vec(), most as u64).map(drop);
    assert_eq!(fits(&gzip(&text), text.len()), Ok(()));
    assert_eq!(fits(&gzip(&text), text.len() - 1), Err(ListError::TooLarge));
    assert_eq!(fits(&zip(&[&text, &text]), 2 * text.len() - 1), Err(ListError::TooLarge));
    assert_eq!(read(gzip(gzip(gzip(gzip(ENTRY))))), Err(ListError::TooManyParts));
}

#[test]
fn a_file_that_is_no_list_is_refused_with_the_reason() {
    let packed = gzip(ENTRY.repeat(1000));
    for (bytes, reason) in [
        (&b"<!DOCTYPE html>\n<title>403</title>\nYour address:\n192.0.2.1\n"[..], "a web page"),
        (&gzip("\n<html>Slow down</html>"), "a web page"),
        (b"404: Not Found", "0 good and 1 bad line, line 1: \"404: Not Found\""),
        (
            br#"{"deny": ["192.0.2.1", "192.0."#,
            "cut short or has a mistake: EOF while parsing a string at line 1",
        ),
        (br#"{"error": "rate limit"}"#, "JSON without any address"),
        (b"0.0.0.0 ads.example\n127.0.0.1\tmore.example", "blocks a host name"),
        (&packed[..packed.len() / 2], "download it again"),
        (&zip(&[ENTRY])[..40], "download it again"),
        (&zip(&["Only a note"]), "mostly not a list"),
        (b"7z\xBC\xAF\x27\x1C\0\x04", "7-Zip format: unpack it first"),
    ] {
        assert!(refusal(bytes).contains(reason), "{}", refusal(bytes));
    }
}

#[test]
fn a_few_bad_lines_are_skipped_and_the_first_is_named() {
    for (line, problem) in [
        ("192.0.2.256", BadRange::Unknown),
        ("192.0.2", BadRange::Unknown),
        ("192.0.2.0/33", BadRange::Unknown),
        ("192.0.*.1", BadRange::Unknown),
        ("192.0.2.1 192.0.2.2", BadRange::SeveralAddresses),
        ("192.0.2.1, 192.0.2.2, 192.0.2.3", BadRange::SeveralAddresses),
        ("192.0.2.1 - 192.0.2.300", BadRange::Unknown),
        ("192.0.2.1;192.0.2.2", BadRange::SeveralAddresses),
        ("example.org", BadRange::Unknown),
        ("192.0.2.1:6346", BadRange::HasPort),
        ("192.0.2.9-192.0.2.1", BadRange::Backwards),
        ("Acme:2001:db8::9-2001:db8::1", BadRange::Backwards),
        ("192.0.2.1-2001:db8::1", BadRange::MixedFamilies),
    ] {
        let (list, bad) = read(format!("192.0.2.1\n\n{line}\n192.0.2.2\njunk\n192.0.2.3")).unwrap();
        assert_eq!(list.len(), 3, "{line}");
        assert_eq!(
            bad.unwrap().to_string(),
            format!("2 bad lines, the first being line 3: {line:?} {problem}")
        );
    }
}

#[test]
fn the_families_are_apart_but_a_mapped_address_is_ipv4() {
    let list = flawless("192.0.2.1\n::/0");
    assert!(list.contains(ip("::ffff:192.0.2.1")) && list.contains(ip("::1")));
    assert!(!list.contains(ip("192.0.2.2")));
}

#[test]
fn overlapping_entries_agree_with_a_linear_search() {
    let mut rng = fastrand::Rng::with_seed(1);
    let ranges: Vec<_> = (0..200).map(|_| rng.u32(..4000)).map(|at| at..=at + at % 37).collect();
    let lines = ranges.iter().map(|range| [*range.start(), *range.end()].map(Ipv4Addr::from));
    let list = flawless(lines.map(|[first, last]| format!("{first}-{last}\n")).collect::<String>());
    assert_eq!(list.len(), 200);
    for ip in 0..4100 {
        let listed = ranges.iter().any(|range| range.contains(&ip));
        assert_eq!(list.contains(Ipv4Addr::from(ip).into()), listed, "{ip}");
    }
}

#[test]
fn a_spared_address_overrules_every_list_but_no_range_blocked_by_name() {
    let mut list = flawless("10.0.0.0/8\n10.1.0.0/16");
    let overruled = list.spare(ip("10.1.1.1"), Spared::Peer).unwrap().to_string();
    assert_eq!(
        overruled,
        "the entry 10.0.0.0/8 in list is overruled for 10.1.1.1, which is a peer that you named"
    );
    assert!(!list.contains(ip("10.1.1.1")) && list.contains(ip("10.1.1.2")));

    let named = "10.1.1.0/24".parse().unwrap();
    assert!(list.block(named) && !list.block(named));
    assert_eq!(list.replace_lists(flawless("10.1.1.1")).len(), 1);
    assert!(list.contains(ip("10.1.1.1")) && !list.contains(ip("10.2.0.0")));
    assert!(list.unblock(named) && !list.unblock(named));
    assert!(!list.contains(ip("10.1.1.1")));
}

#[test]
fn a_range_is_written_in_its_shortest_form() {
    for text in ["192.0.2.1", "192.0.2.0/24", "192.0.2.1-192.0.2.2", "0.0.0.0/0", "::/0", "2001:db8::/32"] {
        assert_eq!(text.parse::<IpRange>().unwrap().to_string(), text);
    }
}
