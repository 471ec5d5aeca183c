//! Text as the network compares it: words without case or accents.
//!
//! A query reaches a leaf only if both ends cut and fold it alike, so the rules here are those of
//! gtk-gnutella, odd as some of them are.

use unicode_blocks::{HANGUL_JAMO, HANGUL_SYLLABLES, find_unicode_block};
use unicode_normalization::char::{canonical_combining_class, compose, decompose_compatible};
use unicode_properties::{GeneralCategory, UnicodeGeneralCategory};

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
    if text.is_ascii() {
        fold_ascii(text, out)
    } else {
        fold_any(text, out)
    }
    out.pop();
}

/// Most queries are ASCII, and an ultrapeer folds every one.
fn fold_ascii(text: &[u8], out: &mut String) {
    let text = str::from_utf8(text).expect("ASCII is UTF-8");
    for word in text.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()) {
        out.push_str(word);
        out.push(' ');
    }
    out.make_ascii_lowercase();
}

fn fold_any(text: &[u8], out: &mut String) {
    for chunk in text.utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                'a'..='z' | 'A'..='Z' | '0'..='9' => push_letter(c.to_ascii_lowercase(), out),
                '\0'..='\x7F' => end_word(out),
                _ => c.to_lowercase().for_each(|c| decompose_compatible(c, |part| push_folded(part, out))),
            }
        }
        end_word(out);
    }
}

fn push_folded(c: char, out: &mut String) {
    use GeneralCategory::{DecimalNumber, LowercaseLetter, ModifierLetter, NonspacingMark, OtherLetter};

    match (c, c.general_category()) {
        // Where case folding differs from lower-casing.
        ('ß', _) => "ss".chars().for_each(|c| push_letter(c, out)),
        ('\u{345}', _) => push_letter('ι', out),
        (_, NonspacingMark) if is_accent(c) => {}
        (_, NonspacingMark | LowercaseLetter | ModifierLetter | OtherLetter | DecimalNumber) => {
            // Hangul syllables and voiced kana are put together again.
            match out.chars().next_back().and_then(|last| compose(last, c)) {
                Some(whole) => {
                    out.pop();
                    out.push(whole);
                }
                None => push_letter(c, out),
            }
        }
        _ => end_word(out),
    }
}

/// Nuktas, kana voicing marks, viramas and the vowels of Lao and Tibetan are spelling, not accents.
fn is_accent(mark: char) -> bool {
    const MALAYALAM_AND_KHMER_VIRAMAS: [char; 2] = ['\u{D4D}', '\u{17D2}'];
    !matches!(canonical_combining_class(mark), 7..=9 | 118 | 129..=132)
        || MALAYALAM_AND_KHMER_VIRAMAS.contains(&mark)
}

/// A change of Unicode block starts a new word, which finds words in scripts that have no spaces.
#[inline]
fn push_letter(c: char, out: &mut String) {
    // Jamo are about to become a syllable.
    let block =
        |c| find_unicode_block(c).map(|block| if block == HANGUL_JAMO { HANGUL_SYLLABLES } else { block });
    let differs = |last: char| !(last.is_ascii() && c.is_ascii()) && block(last) != block(c);
    if out.chars().next_back().is_some_and(differs) {
        end_word(out);
    }
    out.push(c);
}

fn end_word(out: &mut String) {
    if !out.is_empty() && !out.ends_with(' ') {
        out.push(' ');
    }
}

/// Whether a folded name holds every word of a folded query.
pub(crate) fn has_all(name: &str, query: &str) -> bool {
    query.split(' ').all(|word| name.contains(word))
}

/// A folded word and the prefixes by which it can be found: up to five characters shorter, and at
/// least four bytes long.
pub fn with_prefixes(word: &str) -> impl Iterator<Item = &str> {
    let cuts = word.char_indices().rev().take(5).take_while(|&(at, _)| at >= 4);
    std::iter::once(word).chain(cuts.map(|(at, _)| &word[..at]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_short_cut_for_ascii_folds_alike() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            let text: Vec<u8> = (0..rng.u8(..20)).map(|_| rng.u8(..128)).collect();
            let (mut short, mut long) = (String::new(), String::new());
            fold_ascii(&text, &mut short);
            fold_any(&text, &mut long);
            assert_eq!(short, long);
        }
    }
}
