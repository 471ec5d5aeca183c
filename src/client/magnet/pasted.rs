//! Getting a link's parameters out of what people paste: from mail, chat and web pages.

use crate::client::http::unescape;

const SCHEME: &str = "magnet:";
const BRACKETS: [(char, char); 8] =
    [('<', '>'), ('(', ')'), ('[', ']'), ('"', '"'), ('\'', '\''), ('`', '`'), ('“', '”'), ('‘', '’')];
/// Web pages and chat programs put these into long words, so that a line can break there.
const INVISIBLE: [char; 4] = ['\u{AD}', '\u{200B}', '\u{2060}', '\u{FEFF}'];
/// HTML's spellings of `&`.
const AMPERSANDS: [&str; 4] = ["&amp;", "&#38;", "&#038;", "&#x26;"];
/// Any other key after an unescaped URL belongs to that URL's own query.
const MAGNET_KEYS: [&str; 13] = ["xt", "dn", "xl", "xs", "as", "ws", "kt", "mt", "tr", "so", "dl", "x", "sl"];

/// One parameter, with its value still escaped.
pub struct Parameter {
    /// In lower case, and without a number such as that of `xt.1`.
    pub key: String,
    pub value: String,
}

/// `text` on one line, without what mail and HTML have added.
pub fn tidy(text: &str) -> String {
    let mut text = join_lines(&undo_quoted_printable(text)).replace(INVISIBLE, "");
    // A page may have been escaped twice.
    for spelling in AMPERSANDS.iter().chain(&AMPERSANDS) {
        text = text.replace(spelling, "&");
    }
    let is_escaped_whole = find(&text, SCHEME).is_none() && find(&text, "magnet%3a").is_some();
    if is_escaped_whole { unescape(&text) } else { text }
}

/// `text` without the spaces, quotes and brackets around it.
pub fn unquoted(text: &str) -> &str {
    let is_bracket = |c| BRACKETS.iter().any(|&(open, close)| c == open || c == close);
    text.trim_matches(|c: char| c.is_whitespace() || is_bracket(c))
}

/// The parameters of the magnet link in `text`, if there is one.
pub fn parameters(text: &str) -> Option<Vec<Parameter>> {
    let (before, link) = text.split_at(find(text, SCHEME)?);
    let opened = BRACKETS.iter().find(|(open, _)| before.trim_end().ends_with(*open));
    let end = opened.and_then(|&(_, close)| link.rfind(close));
    let link = end.map_or(link.trim_end_matches(['>', '"', ' ']), |end| &link[..end]);
    let query = link[SCHEME.len()..].trim_start_matches(['/', '?', ' ']);

    let mut parameters: Vec<Parameter> = Vec::new();
    for part in query.split('&').filter(|part| !part.is_empty()) {
        let next = parameter(part);
        match parameters.last_mut().filter(|last| continues(last, next.as_ref())) {
            Some(last) => last.value += &format!("&{part}"),
            None => parameters.extend(next),
        }
    }
    Some(parameters)
}

fn parameter(part: &str) -> Option<Parameter> {
    let (key, value) = part.split_once('=')?;
    let key = key.trim().to_ascii_lowercase();
    let is_key = key.starts_with(|c: char| c.is_ascii_alphabetic())
        && key.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
    let stem = key.split('.').next().unwrap_or_default();
    is_key.then(|| Parameter { key: stem.to_owned(), value: value.to_owned() })
}

/// Whether the `&` after `last` is a part of its value that nobody escaped.
fn continues(last: &Parameter, next: Option<&Parameter>) -> bool {
    let is_url_with_query = last.value.contains("://") && last.value.contains('?');
    match next {
        None => last.key == "dn" || last.value.contains("://"),
        Some(next) => is_url_with_query && !MAGNET_KEYS.contains(&next.key.as_str()),
    }
}

/// Joins lines, less their indents and the `>` of quoted mail.
fn join_lines(text: &str) -> String {
    let lines = text.split(['\r', '\n']).map(|line| line.trim_start_matches(['>', ' ', '\t']).trim_end());
    let mut joined = String::new();
    for line in lines.filter(|line| !line.is_empty()) {
        if breaks_at_a_space(&joined, line) {
            joined.push(' ');
        }
        joined += line;
    }
    joined
}

/// Only a name can have had a space where the line was broken, and only if it has others.
fn breaks_at_a_space(before: &str, after: &str) -> bool {
    const LONGEST_NAME: usize = 1024;
    let recent = &before[before.ceil_char_boundary(before.len().saturating_sub(LONGEST_NAME))..];
    let Some((key, head)) = recent.rsplit_once('=') else { return false };
    let tail = after.split('=').next().unwrap_or_default();
    let is_name = key.to_ascii_lowercase().ends_with("dn");
    is_name && (head.contains(' ') || tail.contains(' '))
}

/// The source of a mail has `=3D` for `=`, and `=` at the end of a line that goes on.
fn undo_quoted_printable(text: &str) -> String {
    let joined = text.replace("=\r\n", "").replace("=\n", "");
    let is_encoded = ["xt=3D", "xs=3D"].iter().any(|key| joined.contains(key)) && !joined.contains("xt=urn");
    if is_encoded { joined.replace("=3D", "=") } else { text.to_owned() }
}

/// Where `lower_case` is in `text`, in any case.
pub fn find(text: &str, lower_case: &str) -> Option<usize> {
    text.to_ascii_lowercase().find(lower_case)
}
