//! Whatever a public GWebCache answers, we take at most 100 hosts from it, and only public ones.
#![no_main]

use filbert::client::http::Response;
use filbert::overlay::is_public;
use filbert::servent::hosts_in_cache_answer;

libfuzzer_sys::fuzz_target!(|body: &[u8]| {
    for (status, may_list) in [("200 OK", true), ("503 Busy", false)] {
        let response = Response::parse(format!("HTTP/1.1 {status}\r\n\r\n").as_bytes()).unwrap();
        if let Some(hosts) = hosts_in_cache_answer(response, body, [11, 0, 0, 1].into()) {
            assert!(may_list && (1..=100).contains(&hosts.len()));
            assert!(hosts.iter().all(|host| is_public(host.ip()) && host.port() != 0));
        }
    }
});
