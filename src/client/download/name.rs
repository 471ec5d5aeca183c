//! File names from the network, made safe.

use std::path::Path;

use crate::base::text::printable;

/// Leaves room for a number within the 255 bytes that file systems allow.
const MAX_LEN: usize = 240;
const MAX_EXTENSION: usize = 16;

/// One visible path component that no terminal or command takes for an instruction, if any is left.
pub fn safe(name: &str) -> Option<String> {
    let last = name.rsplit(['/', '\\']).next()?;
    let harmless = |c: char| printable(c.encode_utf8(&mut [0; 4])).starts_with(c);
    let name: String = last.chars().map(|c| if harmless(c) { c } else { '_' }).collect();
    let name = name.trim_start_matches(|c: char| c == '.' || c == '-' || c.is_whitespace()).trim_end();
    let (stem, extension) = split(name);
    let cut = (0..=MAX_LEN - extension.len()).rfind(|&at| stem.is_char_boundary(at))?;
    (!name.is_empty()).then(|| format!("{}{extension}", &stem[..cut]))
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
}
