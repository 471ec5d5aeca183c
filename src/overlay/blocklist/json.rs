//! The entries in JSON. Publishers agree on no schema, so any text that is a range is an entry.

use serde_json::{Map, Value};

use super::header::{FIRST_NAMES, LAST_NAMES};
use super::range::{BadRange, IpRange};

const SIZE_KEYS: [&str; 4] = ["prefix", "mask", "cidr", "bits"];
const ALLOWING_KEYS: [&str; 3] = ["allow", "white", "except"];

/// Calls `each` with the text of every entry in `value`, and what it means.
pub fn entries(value: &Value, each: &mut impl FnMut(&str, Result<IpRange, BadRange>)) {
    match value {
        Value::String(text) => offer(text, each),
        Value::Array(items) => items.iter().for_each(|item| entries(item, each)),
        Value::Object(fields) => match split_entry(fields) {
            Some(text) => each(&text, text.parse()),
            None => {
                for (key, field) in fields.iter().filter(|(key, _)| !has_word(key, &ALLOWING_KEYS)) {
                    offer(key, each);
                    entries(field, each);
                }
            }
        },
        _ => {}
    }
}

/// Names and dates are passed over, but what was meant as an address and isn't one is reported.
fn offer(text: &str, each: &mut impl FnMut(&str, Result<IpRange, BadRange>)) {
    let parsed = text.parse();
    let is_numeric = text.chars().all(|c| c.is_ascii_digit() || "./- ".contains(c));
    if parsed != Err(BadRange::Unknown) || (is_numeric && text.matches('.').count() >= 3) {
        each(text, parsed);
    }
}

/// One entry in two fields, as in `{"start": …, "end": …}` or `{"ip": …, "prefix": 24}`.
fn split_entry(fields: &Map<String, Value>) -> Option<String> {
    let address = |words: &[&str]| {
        let named = fields.iter().filter(|(key, _)| has_word(key, words));
        named.filter_map(|(_, field)| field.as_str()).find(|text| text.parse::<std::net::IpAddr>().is_ok())
    };
    if let Some((first, last)) = address(&FIRST_NAMES).zip(address(&LAST_NAMES)) {
        return Some(format!("{first}-{last}"));
    }
    let ip = address(&["ip", "addr", "network"])?;
    let mut sizes = fields.iter().filter(|(key, _)| has_word(key, &SIZE_KEYS));
    sizes.find_map(|(_, size)| match size.as_f64() {
        // Even if it is no prefix length: a bad entry is reported, and the address alone would not be.
        Some(bits) => Some(format!("{ip}/{bits}")),
        None => Some(format!("{ip}/{}", size.as_str()?)).filter(|block| block.parse::<IpRange>().is_ok()),
    })
}

fn has_word(key: &str, words: &[&str]) -> bool {
    let key = key.to_ascii_lowercase();
    words.iter().any(|word| key.contains(word))
}
