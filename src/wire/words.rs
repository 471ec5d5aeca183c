//! Text as the network compares it: words without case or accents.

use unicode_normalization::char::{decompose_compatible, is_combining_mark};

/// Shorter words, in bytes, are not looked up in query-routing tables.
pub const MIN_ROUTED_WORD: usize = 3;

/// Replaces `out` with the folded words of `text`, one space between them. It allocates only to
/// grow `out`. Bytes that are not UTF-8 separate words.
///
/// ```
/// let mut words = String::new();
/// filbert::wire::words::fold("Grüße_aus KÖLN.ogg".as_bytes(), &mut words);
/// assert_eq!(words, "grusse aus koln ogg");
/// ```
pub fn fold(text: &[u8], out: &mut String) {
    out.clear();
    for chunk in text.utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                'a'..='z' | '0'..='9' => out.push(c),
                'A'..='Z' => out.push(c.to_ascii_lowercase()),
                '\0'..='\x7F' => end_word(out),
                _ => decompose_compatible(c, |part| part.to_lowercase().for_each(|c| push_folded(c, out))),
            }
        }
        end_word(out);
    }
    out.pop();
}

fn push_folded(c: char, out: &mut String) {
    match c {
        // Where case folding differs from lower-casing.
        'ß' => out.push_str("ss"),
        'ς' => out.push('σ'),
        // The voicing marks of kana make other letters, not accented ones.
        '\u{3099}' | '\u{309A}' => out.push(c),
        _ if is_combining_mark(c) => {}
        _ if c.is_alphanumeric() => out.push(c),
        _ => end_word(out),
    }
}

fn end_word(out: &mut String) {
    if !out.is_empty() && !out.ends_with(' ') {
        out.push(' ');
    }
}

/// A folded word and the prefixes by which it can be found: up to five characters shorter, and at
/// least four bytes long.
pub fn with_prefixes(word: &str) -> impl Iterator<Item = &str> {
    let cuts = word.char_indices().rev().take(5).take_while(|&(at, _)| at >= 4);
    std::iter::once(word).chain(cuts.map(|(at, _)| &word[..at]))
}
