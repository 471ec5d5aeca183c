//! The `--config` file.

use std::path::Path;

use filbert::Settings;
use filbert::sys::files;
use toml::de::{DeTable, DeValue};

use super::keys::{self, KEYS};

/// Applies the file's keys to `settings`. Relative paths in it start at its own folder.
pub fn apply(path: &Path, settings: &mut Settings) -> Result<(), String> {
    let text = files::read_text(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    apply_text(&text, path.parent().unwrap_or(path), settings).map_err(|(offset, problem)| {
        let line = 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        format!("{}, line {line}: {problem}", path.display())
    })
}

/// The error has the offset of its cause.
fn apply_text(text: &str, folder: &Path, settings: &mut Settings) -> Result<(), (usize, String)> {
    let table = DeTable::parse(text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let start = text.get(..offset).and_then(|before| before.rfind('\n')).map_or(0, |at| at + 1);
        (offset, format!("{} in `{}`", error.message(), text[start..].lines().next().unwrap_or_default()))
    })?;
    let mut entries: Vec<_> = table.get_ref().iter().collect();
    entries.sort_by_key(|(name, _)| name.span().start);

    for (name, value) in entries {
        let key = keys::find(name.get_ref()).map_err(|nearest| {
            (name.span().start, format!("unknown key `{name}`; the nearest known key is `{nearest}`"))
        })?;
        let mut field = (key.field)(settings);
        let values = match (field.clear_list(), value.get_ref()) {
            (true, DeValue::Array(values)) => &values[..],
            _ => std::slice::from_ref(value),
        };
        for value in values {
            as_flag_value(value.get_ref()).and_then(|word| field.set(&word, folder)).map_err(|problem| {
                let written = text[value.span()].lines().next().unwrap_or_default();
                (value.span().start, format!("bad value {written} for `{name}`: {problem}"))
            })?;
        }
    }
    Ok(())
}

fn as_flag_value(value: &DeValue<'_>) -> Result<String, String> {
    match value {
        DeValue::String(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
            Err("it is not UTF-8; save the file as UTF-8".into())
        }
        DeValue::String(text) => Ok(text.to_string()),
        DeValue::Integer(number) => Ok(number.to_string()),
        DeValue::Float(number) => Ok(number.to_string()),
        DeValue::Boolean(on) => Ok(if *on { "on" } else { "off" }.into()),
        other => Err(format!("expected one string or number, not this {}", other.type_str())),
    }
}

/// A file that would give exactly these settings.
pub fn render(settings: &Settings) -> String {
    let mut settings = settings.clone();
    KEYS.iter().map(|key| format!("{} = {}\n", key.name, (key.field)(&mut settings).value())).collect()
}

/// The keys whose values differ.
pub fn differences(a: &Settings, b: &Settings) -> Vec<String> {
    let (mut a, mut b) = (a.clone(), b.clone());
    let differing = KEYS.iter().filter(|key| (key.field)(&mut a).value() != (key.field)(&mut b).value());
    differing.map(|key| key.name.to_owned()).collect()
}
