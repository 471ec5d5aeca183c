//! The terms under which a name is entered and a query is looked up.
//!
//! Most scripts give a term for each word and prefix. Those written without spaces give one for each
//! character and each pair of neighbours, so that any part of a name finds it.

use crate::wire::words::with_prefixes;

/// Thai, Lao, Tibetan, Burmese, Khmer, kana and the Chinese characters.
pub fn is_unspaced(c: char) -> bool {
    matches!(c, '\u{E00}'..='\u{109F}' | '\u{1780}'..='\u{17FF}' | '\u{3005}'..='\u{9FFF}'
        | '\u{F900}'..='\u{FAFF}' | '\u{20000}'..='\u{3FFFF}')
}

/// Cuts folded words at spaces, and where a script without spaces begins or ends.
pub fn runs(words: &str) -> impl Iterator<Item = &str> {
    words.split(' ').flat_map(|mut rest| {
        std::iter::from_fn(move || {
            let unspaced = is_unspaced(rest.chars().next()?);
            let run;
            (run, rest) = rest.split_at(rest.find(|c| is_unspaced(c) != unspaced).unwrap_or(rest.len()));
            Some(run)
        })
    })
}

/// Every stretch of `len` characters in `text`.
pub fn windows(text: &str, len: usize) -> impl Iterator<Item = &str> {
    let ends = text.char_indices().map(|(at, c)| at + c.len_utf8()).skip(len - 1);
    text.char_indices().zip(ends).map(|((start, _), end)| &text[start..end])
}

pub fn of_name<'a>(words: &'a str, mut each: impl FnMut(&'a str)) {
    for run in runs(words) {
        if run.starts_with(is_unspaced) {
            windows(run, 1).chain(windows(run, 2)).for_each(&mut each);
        } else {
            with_prefixes(run).for_each(&mut each);
        }
    }
}

pub fn of_query(words: &str) -> impl Iterator<Item = &str> {
    runs(words).flat_map(|run| {
        let chars = run.chars().count();
        windows(run, if run.starts_with(is_unspaced) { chars.min(2) } else { chars })
    })
}
