//! The terms under which a name is entered and a query is looked up.
//!
//! Most scripts give a term for each word and prefix. Those written without spaces give one for each
//! character and each pair of neighbours, so that any part of a name finds it. Folding has
//! already ended a word wherever the script changes.

use super::spellings;
use crate::wire::words::{fold, with_prefixes};

/// The folded words of every file: those of its name and its folders, in all their spellings.
#[derive(Default)]
pub struct Words {
    text: String,
    ends: Vec<usize>,
}

impl Words {
    /// Each file is given as its folders, with `/` between them, and its name.
    pub fn new<'a>(files: impl Iterator<Item = (&'a str, &'a str)>) -> Words {
        let (mut words, mut spelt, mut folded) = (Words::default(), String::new(), String::new());
        for (path, name) in files {
            for text in [path, name] {
                spellings::all(text, &mut spelt);
                fold(spelt.as_bytes(), &mut folded);
                words.text.extend([&folded, " "]);
            }
            words.ends.push(words.text.len());
        }
        words
    }

    /// One file's words after another's.
    pub fn iter(&self) -> impl Iterator<Item = &str> {
        let starts = std::iter::once(&0).chain(&self.ends);
        starts.zip(&self.ends).map(|(&start, &end)| &self.text[start..end])
    }
}

/// Thai, Lao, Tibetan, Burmese, Khmer, kana, the Chinese characters, and Korean, whose spaces names leave out.
pub fn is_unspaced(c: char) -> bool {
    matches!(c, '\u{E00}'..='\u{109F}' | '\u{1780}'..='\u{17FF}' | '\u{3005}'..='\u{9FFF}'
        | '\u{AC00}'..='\u{D7A3}' | '\u{F900}'..='\u{FAFF}' | '\u{20000}'..='\u{3FFFF}')
}

/// Every stretch of `len` characters in `text`.
pub fn windows(text: &str, len: usize) -> impl Iterator<Item = &str> {
    let ends = text.char_indices().map(|(at, c)| at + c.len_utf8()).skip(len - 1);
    text.char_indices().zip(ends).map(|((start, _), end)| &text[start..end])
}

pub fn of_name<'a>(words: &'a str, mut each: impl FnMut(&'a str)) {
    for word in words.split_ascii_whitespace() {
        if word.starts_with(is_unspaced) {
            windows(word, 1).chain(windows(word, 2)).for_each(&mut each);
        } else {
            with_prefixes(word).for_each(&mut each);
        }
    }
}

pub fn of_query(words: &str) -> impl Iterator<Item = &str> {
    words.split_ascii_whitespace().flat_map(|word| {
        let chars = word.chars().count();
        windows(word, if word.starts_with(is_unspaced) { chars.min(2) } else { chars })
    })
}
