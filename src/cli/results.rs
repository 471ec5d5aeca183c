//! A search's results, as `filbert search` prints them.

use std::io::{self, Write};

use filbert::base::text::{printable, printable_json};
use filbert::base::units::Size;
use filbert::client::Magnet;
use filbert::client::searches::Offer;
use filbert::overlay::is_host;
use filbert::wire::words;

use super::table::counted;

/// How many sources a link names when it is printed, and when it is kept for `filbert get NUMBER`.
const SOURCES_PRINTED: usize = 8;
const SOURCES_KEPT: usize = 32;

/// The files found so far, in the order of their numbers.
pub struct Results {
    /// The words searched for, folded.
    words: String,
    files: Vec<File>,
}

struct File {
    offers: Vec<Offer>,
    written: usize,
}

pub fn write_json(out: &mut impl Write, offer: &Offer) -> io::Result<()> {
    let Offer { name, folder, size, urn, magnet, source, push, .. } = offer;
    let mut object = serde_json::json!({"name": name, "size": size, "urn": urn, "magnet": magnet, "source": source, "push": push});
    if let Some(folder) = folder {
        object["folder"] = folder.as_str().into();
    }
    writeln!(out, "{}", printable_json(&object.to_string()))
}

impl Results {
    pub fn new(query: &str) -> Results {
        Results { words: folded(query), files: Vec::new() }
    }

    pub fn add(&mut self, offer: Offer) {
        match self.files.get_mut(offer.file.wrapping_sub(1)) {
            Some(file) => file.offers.push(offer),
            None => self.files.push(File { offers: vec![offer], written: 0 }),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.files.is_empty()
    }

    pub fn links(&self) -> Vec<Option<String>> {
        self.files.iter().map(|file| file.magnet(SOURCES_KEPT).map(|magnet| magnet.to_string())).collect()
    }

    /// Writes the new files, and the new sources of those that have been written.
    pub fn write_news(&mut self, out: &mut impl Write) -> io::Result<()> {
        (1..).zip(&mut self.files).try_for_each(|(number, file)| file.write_news(out, number, &self.words))
    }
}

impl File {
    fn write_news(&mut self, out: &mut impl Write, number: usize, words: &str) -> io::Result<()> {
        let (first, count) = (&self.offers[0], self.offers.len());
        let news = &self.offers[std::mem::replace(&mut self.written, count)..];
        let places = news.iter().map(place).collect::<Vec<_>>().join(", ");
        let sources = counted(count, "source");
        if news.len() == count {
            let link =
                self.magnet(SOURCES_PRINTED).map_or("(no hash given)".into(), |magnet| magnet.to_string());
            writeln!(out, "{:<4} {}", format!("#{number}"), printable(&first.name))?;
            writeln!(out, "     {:#}, {sources}: {places}", Size(first.size))?;
            writeln!(out, "     {link}")?;
            if let Some(folder) = folder_that_matched(first, words) {
                writeln!(out, "     in {}", printable(folder))?;
            }
        } else if !news.is_empty() {
            writeln!(out, "     #{number} now has {sources}: also {places}")?;
        }
        Ok(())
    }

    fn magnet(&self, most_sources: usize) -> Option<Magnet> {
        let links = || self.offers.iter().filter_map(|offer| offer.magnet.as_ref()?.parse::<Magnet>().ok());
        let mut magnet = links().next()?;
        magnet.sources = links().flat_map(|link| link.sources).take(most_sources).collect();
        Some(magnet)
    }
}

/// A source that does not know its own address gives one that no host has.
fn place(offer: &Offer) -> String {
    let address = if is_host(offer.source) { offer.source.to_string() } else { "no address".to_owned() };
    address + if offer.push { " (push)" } else { "" }
}

/// The folder, if it has a word that the name lacks, and so explains why the file was found.
fn folder_that_matched<'a>(offer: &'a Offer, words: &str) -> Option<&'a str> {
    let folder = offer.folder.as_deref()?;
    let (in_name, in_folder) = (folded(&offer.name), folded(folder));
    words.split(' ').any(|word| in_folder.contains(word) && !in_name.contains(word)).then_some(folder)
}

pub fn folded(text: &str) -> String {
    let mut folded = String::new();
    words::fold(text.as_bytes(), &mut folded);
    folded
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_placeholder_is_not_printed_as_an_address() {
        let printed = |source: &str| {
            let offer =
                serde_json::json!({"file": 1, "name": "a", "size": 1, "source": source, "push": true});
            place(&serde_json::from_value(offer).unwrap())
        };
        let places = ["127.0.0.0:6346", "0.0.0.0:6346", "10.0.0.2:6346"].map(printed);
        assert_eq!(places, ["no address (push)", "no address (push)", "10.0.0.2:6346 (push)"]);
    }
}
