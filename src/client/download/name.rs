//! File names from the network, made safe.

use std::path::Path;

use crate::base::text::printable;
use crate::client::http::{Response, Url, unescape};

/// Leaves room for a number within the 255 bytes that file systems allow.
const MAX_LEN: usize = 240;
const MAX_EXTENSION: usize = 16;
const SLASHES: [char; 2] = ['/', '\\'];
const SCRIPTS: [&str; 6] = [".php", ".cgi", ".pl", ".asp", ".aspx", ".jsp"];

/// One visible path component that no terminal or command takes for an instruction, if any is left.
pub fn safe(name: &str) -> Option<String> {
    let last = last_of_path(name).replace(SLASHES, "_");
    let harmless = |c: char| printable(c.encode_utf8(&mut [0; 4])).starts_with(c);
    let name: String = last.chars().map(|c| if harmless(c) { c } else { '_' }).collect();
    let name = name.trim_start_matches(|c: char| c == '.' || c == '-' || c.is_whitespace()).trim_end();
    let (stem, extension) = split(name);
    let cut = (0..=MAX_LEN - extension.len()).rfind(|&at| stem.is_char_boundary(at))?;
    (!name.is_empty()).then(|| format!("{}{extension}", &stem[..cut]))
}

/// The file's own name if `name` is plainly a path. Any other slash is a part of it, as in `AC/DC`.
fn last_of_path(name: &str) -> &str {
    let mut parts = name.split(SLASHES);
    let has_drive = matches!(name.as_bytes(), [_, b':', b'/' | b'\\', ..]);
    let is_path = has_drive || parts.clone().any(|part| matches!(part, "" | "." | ".."));
    if is_path { parts.next_back().unwrap_or_default() } else { name }
}

/// What a source calls the file: in its answer, or else in the last of `urls` that looks like a file's.
pub fn from_source(response: &Response, urls: [&Url; 2]) -> Option<String> {
    let in_url = |url: &Url| {
        let (path, query) = url.path.split_once('?').unwrap_or((&url.path, ""));
        let name = unescape(path.rsplit('/').next()?);
        let extension = split(&name).1.to_ascii_lowercase();
        let is_script = !query.is_empty() && (extension.is_empty() || SCRIPTS.contains(&extension.as_str()));
        (!is_script).then_some((!extension.is_empty(), name))
    };
    let best = urls.into_iter().filter_map(in_url).max_by_key(|&(has_extension, _)| has_extension);
    response.file_name().or(best.map(|(_, name)| name))
}

/// `name`, then `name (1)` and so on, with the extension kept last.
pub fn alternatives(name: &str) -> impl Iterator<Item = impl AsRef<Path>> {
    let (stem, extension) = split(name);
    std::iter::once(name.to_owned())
        .chain((1..).map(move |number: u32| format!("{stem} ({number}){extension}")))
}

fn split(name: &str) -> (&str, &str) {
    name.split_at(name.rfind('.').filter(|at| name.len() - at <= MAX_EXTENSION).unwrap_or(name.len()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_stay_in_their_folder_and_do_nothing() {
        for (name, expected) in [
            ("Grüße aus Köln.ogg", Some("Grüße aus Köln.ogg")),
            ("../../a.txt", Some("a.txt")),
            ("C:\\dir\\a.txt", Some("a.txt")),
            ("/srv/a.txt", Some("a.txt")),
            ("AC/DC - Rope.ogg", Some("AC_DC - Rope.ogg")),
            (" .profile", Some("profile")),
            ("--help", Some("help")),
            ("a\x1B[2J\n\0\u{202E}b", Some("a_[2J___b")),
            ("..", None),
            ("a/", None),
        ] {
            assert_eq!(safe(name).as_deref(), expected, "{name:?}");
        }
        assert_eq!(safe(&format!("a{}.ogg", "ü".repeat(300))), Some(format!("a{}.ogg", "ü".repeat(117))));
    }

    #[test]
    fn without_a_stated_name_the_url_that_looks_like_a_files_gives_it() {
        let response = Response::parse(b"HTTP/1.1 200 OK\r\n\r\n").unwrap();
        for (first, last, name) in [
            ("/latest", "/v2/a%20b.ogg?signature=1", Some("a b.ogg")),
            ("/a.ogg", "/blobs/5f3a", Some("a.ogg")),
            ("/a.ogg", "/fetch.php?id=1", Some("a.ogg")),
            ("/uri-res/N2R?urn:sha1:A", "/uri-res/N2R?urn:sha1:A", None),
        ] {
            let [first, last] = [first, last].map(|path| Url::parse(&format!("http://a{path}")).unwrap());
            assert_eq!(from_source(&response, [&first, &last]).as_deref(), name);
        }
    }
}
