//! Other ways in which people type the words of a name.
//!
//! The network's folding can't change, so what it misses is made up for by entering a name under more
//! words: `Don't` also under `dont`, `Søren` under `soren`, `Track01` under `track`, `01` and `1`.

use arrayvec::ArrayVec;
use unicode_normalization::UnicodeNormalization;

/// A word of more parts than this is a code, such as a hash, whose parts nobody looks for.
const MAX_PARTS: usize = 8;
/// What names drop the apostrophe from, with the length of the ending. Plurals are handled by rule.
#[rustfmt::skip]
const CONTRACTIONS: &[(&str, usize)] = &[
    ("aint", 1), ("arent", 1), ("cant", 1), ("couldnt", 1), ("didnt", 1), ("doesnt", 1), ("dont", 1), ("isnt", 1),
    ("shouldnt", 1), ("wasnt", 1), ("wont", 1), ("wouldnt", 1), ("im", 1), ("ill", 2), ("ive", 2), ("youll", 2),
    ("youre", 2), ("youve", 2), ("were", 2), ("weve", 2), ("theyre", 2),
];

/// Replaces `out` with `name` and its other spellings, for folding. Words may repeat.
pub fn all(name: &str, out: &mut String) {
    out.clear();
    out.push_str(name);
    out.push(' ');
    if name.is_ascii() {
        return respell(name, out);
    }
    let name: String = name.nfc().collect();
    respell(&name, out);
    let (plain, doubled) = (transliterate(&name, |_| None), transliterate(&name, two_letters));
    for (spelling, previous) in [(&plain, &name), (&doubled, &plain)] {
        if spelling != previous {
            out.extend([spelling, " "]);
            respell(spelling, out);
        }
    }
}

/// Latin, Greek and Cyrillic letters as an English keyboard has them.
fn transliterate(name: &str, special: fn(char) -> Option<&'static str>) -> String {
    let mut out = String::with_capacity(name.len());
    for c in name.chars() {
        let is_alphabet = matches!(c, '\u{C0}'..='\u{52F}' | '\u{1E00}'..='\u{1FFF}') && c.is_alphabetic();
        match special(c).or_else(|| deunicode::deunicode_char(c).filter(|_| is_alphabet)) {
            Some(ascii) => out.push_str(ascii),
            None => out.push(c),
        }
    }
    out
}

/// As Germans and Scandinavians write their letters where a keyboard lacks them.
fn two_letters(c: char) -> Option<&'static str> {
    match c {
        'ä' | 'Ä' => Some("ae"),
        'ö' | 'Ö' | 'ø' | 'Ø' => Some("oe"),
        'ü' | 'Ü' => Some("ue"),
        'å' | 'Å' => Some("aa"),
        _ => None,
    }
}

fn respell(name: &str, out: &mut String) {
    let is_letter = |c: char| c.is_alphanumeric() && !is_apostrophe(c);
    // Where in `name` the last word was, and how the words joined so far read.
    let (mut last, mut joined, mut links) = (0..0, String::new(), 0);
    while let Some(skipped) = name[last.end..].find(is_letter) {
        let start = last.end + skipped;
        let end = name[start..].find(|c| !is_letter(c)).map_or(name.len(), |len| start + len);
        let (previous, gap, word) = (&name[last.clone()], &name[last.end..start], &name[start..end]);
        take_apart(word, out);
        if !previous.is_empty() && belong_together(previous, gap, word) {
            out.extend([previous, word, " "]);
            links += 1;
        } else {
            joined.clear();
            links = 0;
        }
        joined.push_str(word);
        if (2..MAX_PARTS).contains(&links) {
            out.extend([&joined, " "]);
        }
        if gap.trim() == "&" {
            out.push_str("and ");
        }
        last = start..end;
    }
}

fn is_apostrophe(c: char) -> bool {
    matches!(c, '\'' | '’' | '‘' | '`' | '´' | 'ʼ')
}

/// Whether people would type two words as one: `don't`, `AC-DC`, `R.E.M.`, `10,000`, `Blink 182`.
fn belong_together(first: &str, gap: &str, second: &str) -> bool {
    let is_initial = |word: &str| word.chars().nth(1).is_none();
    let is_short_number = |word: &str| word.len() <= 3 && is_number(word);
    let mut chars = gap.chars();
    match (chars.next(), chars.next()) {
        (Some(c), None) if is_apostrophe(c) || matches!(c, '-' | '‐' | '&' | '+' | '!' | '*' | '·') => {
            true
        }
        (Some('.' | ',' | '_' | ' '), None) if is_initial(first) && is_initial(second) => true,
        (Some('.' | ','), None) if is_number(first) => is_short_number(second),
        (Some('.' | '_' | ' '), None) => !is_number(first) && is_short_number(second),
        _ => false,
    }
}

fn is_number(word: &str) -> bool {
    word.bytes().all(|byte| byte.is_ascii_digit())
}

/// Writes the parts of a word that runs several together, each pair of them, and numbers without
/// their leading zeros.
fn take_apart(word: &str, out: &mut String) {
    let Some(parts) = parts(word) else { return };
    for (at, &part) in parts.iter().enumerate() {
        if parts.len() > 1 {
            out.extend([part, " "]);
        }
        if let Some(next) = parts.get(at + 1).filter(|_| parts.len() > 2) {
            out.extend([part, next, " "]);
        }
        if unpadded(part) != part {
            out.extend([unpadded(part), " "]);
        }
        if let Some((stem, ending)) = without_apostrophe(part) {
            out.extend([stem, " ", ending, " "]);
        }
    }
    if parts.len() > 1 && parts.iter().any(|&part| unpadded(part) != part) {
        out.extend(parts.iter().copied().map(unpadded).chain([" "]));
    }
}

/// Cuts between letters and digits, and before the capitals of `WinterHarbour` and `BBCNews`.
fn parts(word: &str) -> Option<ArrayVec<&str, MAX_PARTS>> {
    let (mut parts, mut start) = (ArrayVec::new(), 0);
    for ((at, c), before) in word.char_indices().skip(1).zip(word.chars()) {
        let starts_word =
            || before.is_lowercase() || word[at + c.len_utf8()..].starts_with(char::is_lowercase);
        if c.is_ascii_digit() != before.is_ascii_digit() || c.is_uppercase() && starts_word() {
            parts.try_push(&word[start..at]).ok()?;
            start = at;
        }
    }
    parts.try_push(&word[start..]).ok()?;
    Some(parts)
}

fn unpadded(part: &str) -> &str {
    Some(part.trim_start_matches('0')).filter(|rest| !rest.is_empty()).unwrap_or(part)
}

/// The two words that a query has where it has the apostrophe that `word` may lack.
fn without_apostrophe(word: &str) -> Option<(&str, &str)> {
    let known = CONTRACTIONS.iter().find(|(contraction, _)| contraction.eq_ignore_ascii_case(word));
    let ending = known.map(|&(_, len)| len).or((word.len() > 2 && word.ends_with(['s', 'S'])).then_some(1))?;
    Some(word.split_at(word.len() - ending))
}
