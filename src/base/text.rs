//! Text from outside: files as editors save them, and what peers say.

/// `text` with every character escaped that could move the cursor, start a line or reorder one.
pub fn printable(text: &str) -> String {
    escape(text, |c| c.escape_default().to_string())
}

/// The same for JSON, which demands an escape only for the first 32 of those characters.
pub fn printable_json(json: &str) -> String {
    escape(json, |c| if c == '\n' { c.into() } else { format!("\\u{:04x}", u32::from(c)) })
}

fn escape(text: &str, escaped: fn(char) -> String) -> String {
    let mut out = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() || matches!(c, '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}') {
            out += &escaped(c);
        } else {
            out.push(c);
        }
    }
    out
}

/// Reads UTF-8 or UTF-16, with or without a byte-order mark, and ends every line with `\n`.
/// Bytes of a legacy code page become U+FFFD, which is harmless in a comment or a list's names.
pub fn decode(bytes: &[u8]) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>()).into()
    };
    let text = match bytes {
        [0xFF, 0xFE, ..] | [_, 0, ..] => utf16(u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, _, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes),
    };
    // Files joined with `cat` have a mark at each seam, and DOS ends a file with Ctrl-Z.
    text.trim_end_matches('\x1A').replace('\u{FEFF}', "").replace("\r\n", "\n").replace('\r', "\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peers_text_cannot_drive_the_terminal() {
        assert_eq!(printable("Köln\x1B[2J\r\n\u{9B}\u{202E}"), r"Köln\u{1b}[2J\r\n\u{9b}\u{202e}");
    }

    #[test]
    fn files_read_the_same_however_windows_saved_them() {
        for text in ["a = 'ü'\r\nb", "\u{FEFF}a = 'ü'\r\nb\x1A", "a = 'ü'\rb"] {
            let utf16 = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
            for bytes in [text.as_bytes().to_vec(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
                assert_eq!(decode(&bytes), "a = 'ü'\nb");
            }
        }
    }
}
