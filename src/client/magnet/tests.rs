use super::*;

const BASE32: &str = "3I42H3S6NNFQ2MSVX7XZKYAYSCX5QBYJ";
const HEX: &str = "da39a3ee5e6b4b0d3255bfef95601890afd80709";

#[track_caller]
fn with(rest: &str) -> Magnet {
    format!("magnet:?xt=urn:sha1:{BASE32}&{rest}").parse().unwrap()
}

#[test]
fn links_are_taken_as_people_paste_them() {
    let (head, tail) = BASE32.split_at(20);
    for link in [
        format!("magnet:?xt=urn:sha1:{BASE32}&dn=a%20b%2B&xl=5"),
        format!(" \tMAGNET:?XL=5&DN=a+b%2b&XT=URN:SHA1:{}\r\n", BASE32.to_lowercase()),
        format!("<magnet:?dn=a+b%2B&amp;xt=urn%3Asha1%3A{HEX}&amp;amp;xl=5>"),
        format!("magnet:?xt.1=urn:btih:{HEX}&xt.2=urn:bitprint:{BASE32}.{BASE32}AAAAAAA&&xl=5&dn=a b+"),
        format!("> magnet:?xt=urn:sha1:{head}\r\n> {tail}&d\r\n> n=a%2\r\n> 0b%2B&xl=5\r\n"),
        format!("magnet:?xt=urn:sha1:{head} {tail}& dn=a+b%2B&#038;xl=5."),
        format!("magnet:?xt=3Durn:sha1:{head}=\r\n{tail}&dn=3Da+b%2B&xl=3D5"),
        format!("magnet:?xt=urn:sha1:{head}\u{200B}{tail}&xl=5&dn=a+b%2B&"),
        format!("Try [this](magnet:?xt=urn:sha1:{BASE32}&xl=5&dn=a+b%2B), Ann"),
        format!("“magnet://?xt=urn:sha1:{BASE32}&xl=5&dn=a+b%2B”"),
        format!("magnet%3A%3Fxt%3Durn%3Asha1%3A{BASE32}%26xl%3D5%26dn%3Da%2520b%252B"),
    ] {
        let magnet: Magnet = link.parse().unwrap_or_else(|error| panic!("{link}: {error}"));
        assert_eq!(magnet.to_string(), format!("magnet:?xt=urn:sha1:{BASE32}&dn=a%20b%2B&xl=5"), "{link}");
    }
    for hash in [BASE32.into(), HEX.into(), format!("'urn:sha1:{HEX}'")] {
        assert_eq!(hash.parse(), Ok(with("")));
    }
}

#[test]
fn the_whole_name_is_kept() {
    for (written, name) in [
        ("Miller&#039;s+Barge.ogg", "Miller's Barge.ogg"),
        ("Miller&amp;#x27;s+Barge.ogg", "Miller's Barge.ogg"),
        ("Salt & Rope.ogg", "Salt & Rope.ogg"),
        ("Salt &amp; Rope.ogg", "Salt & Rope.ogg"),
        ("Salt &\n Rope.ogg", "Salt & Rope.ogg"),
        ("Salt.&.Ro\npe.ogg", "Salt.&.Rope.ogg"),
        ("R&B&copy.ogg", "R&B&copy.ogg"),
        ("Caf&eacute;+No.+%231.ogg", "Café No. #1.ogg"),
        ("C++ in 100% #2 (a=b).pdf", "C++ in 100% #2 (a=b).pdf"),
        ("K%F6ln.ogg", "Köln.ogg"),
    ] {
        assert_eq!(with(&format!("dn={written}")).name.as_deref(), Some(name));
        let followed = with(&format!("dn={written}&x.vndr=GTKG&xl=5"));
        assert_eq!((followed.name.as_deref(), followed.size), (Some(name), Some(5)));
    }
}

#[test]
fn sources_are_read_however_they_were_escaped() {
    let by_hash = format!("http://a:1/uri-res/N2R?urn:sha1:{BASE32}");
    for (written, url) in [
        (format!("xs=http://a:1/uri-res/N2R%3Furn:sha1:{BASE32}"), &*by_hash),
        (format!("xs=http%3A//a%3A1/uri-res/N2R%3Furn%3Asha1%3A{BASE32}"), &by_hash),
        (format!("as=http://a:1/uri-res/N2R? urn:sha1:{BASE32}"), &by_hash),
        ("xs=http://a/get/1/b%2520c.ogg".into(), "http://a/get/1/b%20c.ogg"),
        ("xs=http://a/why%3F%20%231.ogg".into(), "http://a/why%3F%20%231.ogg"),
        ("xs=http://a/b%3Fc%3D1%26d%3D2".into(), "http://a/b?c=1&d=2"),
        ("as=https://a/b?c=%2520&sig=2&xl=5".into(), "https://a/b?c=%2520&sig=2"),
        ("ws=https://a/R&B.ogg&tr=udp://b".into(), "https://a/R&B.ogg"),
        ("ws=https://a/music/&dn=b+c.ogg".into(), "https://a/music/b%20c.ogg"),
    ] {
        assert_eq!(with(&written).sources, [url], "{written}");
    }
}

#[test]
fn the_hash_may_be_in_a_source_alone() {
    let url = format!("http://a:1/uri-res/N2R?urn:sha1:{BASE32}");
    let expected = with(&format!("xs={url}"));
    assert_eq!(format!("magnet:?xs={}", url.replace('?', "%3F")).parse(), Ok(expected.clone()));
    assert_eq!(format!("magnet:?xt=urn:btih:{HEX}&as={url}").parse(), Ok(expected.clone()));
    assert_eq!(url.parse(), Ok(expected));
    assert_eq!(format!("magnet:?xs=urn:sha1:{BASE32}").parse(), Ok(with("")));
}

#[test]
fn what_we_write_reads_back_the_same() {
    let mut magnet = with("");
    magnet.name = Some("Grüße &amp; 100% +'\n.ogg".into());
    magnet.sources = vec![
        format!("http://[::1]:1/uri-res/N2R?{}", magnet.urn),
        "http://a/b%20c?d=e&f".into(),
        "3D".into(),
    ];
    assert_eq!(magnet.to_string().parse(), Ok(magnet));
}

#[test]
fn errors_name_the_cause() {
    let error = |link: &str| link.parse::<Magnet>().unwrap_err();
    assert_eq!(error("harbour dawn"), MagnetError::NotMagnet);
    assert_eq!(error("https://localhost/a.ogg"), MagnetError::NotMagnet);
    assert_eq!(error("magnet:?dn=a"), MagnetError::NoHash);
    assert_eq!(error("magnet:?xt=urn:sha1:ABC"), MagnetError::BadHash("urn:sha1:ABC".into()));
    assert_eq!(error("urn:sha1:ABC"), MagnetError::BadHash("urn:sha1:ABC".into()));
    assert_eq!(error("magnet:?xt=urn:btih:1"), MagnetError::OtherNetwork("urn:btih:1".into()));
    assert_eq!(error("ed2k://|file|a|1|0|/"), MagnetError::OtherNetwork("an eDonkey hash".into()));
}
