//! Any head of an HTTP answer is read without a panic, and what we write of it reads back the same.
#![no_main]

use filbert::client::http::{Response, Url};
use filbert::wire::handshake::Block;
use filbert::wire::transfer::{ByteRanges, Firewalled, Queued};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let names = [
        "X-Queue",
        "X-Queued",
        "X-Available-Ranges",
        "X-FW-Node-Info",
        "X-Push-Proxy",
        "X-Alt",
        "Content-Range",
        "Content-Disposition",
        "Retry-After",
        "Location",
    ];
    let mut head = b"HTTP/1.1 302 Found\r\n".to_vec();
    names.iter().for_each(|name| head.extend([name.as_bytes(), b": ", bytes, b"\r\n"].concat()));
    let response = Response::parse(&head).unwrap();
    let _ = (response.content_range(), response.file_name(), response.retry_after());
    assert!(response.headers.endpoints("X-Alt").all(|addr| addr.ip() == addr.ip().to_canonical()));
    assert!(Queued::parse(&response.headers).id.is_none_or(|id| id.bytes().all(|b| b.is_ascii_graphic())));

    let base = Url::parse("http://localhost/a/b").unwrap();
    if let Some(url) = response.location().and_then(|location| base.join(location)) {
        assert!(url.host.bytes().chain(url.path.bytes()).all(|byte| byte.is_ascii_graphic()));
    }
    if let Some(ranges) = ByteRanges::available(&response.headers) {
        let written = Block::parse(format!("\nX-Available-Ranges: {ranges}\n").as_bytes());
        assert!(ranges.iter().all(|range| ranges.covers(&range)));
        assert!(ranges.gaps_within(0..u64::MAX).all(|gap| ranges.within(gap).next().is_none()));
        assert_eq!(ByteRanges::available(&written), Some(ranges));
    }

    const ID: &str = "0a0d310247c23d8c9ba78a4788be8209";
    let text = String::from_utf8_lossy(bytes);
    let in_url = Firewalled::parse_url(&format!("push://{ID}{text}")).map(|(source, _)| source);
    let in_item = Firewalled::parse(&format!("{ID};{text}"));
    for source in [in_url, in_item, Firewalled::of_sender(&response.headers, None)].into_iter().flatten() {
        assert_eq!(Firewalled::parse(&source.to_string()).unwrap().proxies, source.proxies);
        assert_eq!(Firewalled::parse_url(&source.url("/")).unwrap().0.proxies, source.proxies);
    }
});
