//! Any bytes on the admin port are refused, are the start of a request, or are one within its limits.
#![no_main]

use filbert::admin::Request;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let headers = [b"POST /api/v1/links HTTP/1.1\r\nContent-Length: ", bytes, b"\r\n\r\n"].concat();
    for bytes in [bytes, &headers] {
        let Ok(Some(request)) = Request::parse(bytes) else { continue };
        assert!(bytes.ends_with(&request.body) && !request.path.contains('?'));
        assert!(request.body_len().ok().is_none_or(|len| len <= 64 * 1024));
    }
});
