//! What we share, as an index in memory that answers queries.

mod index;
mod media;
pub(crate) mod spellings;
mod table;
mod terms;

use std::collections::HashMap;
use std::ops::Range;

use self::index::Index;
pub use self::media::Media;
use self::terms::Words;
use crate::wire::qrp::Table;
use crate::wire::transfer::TigerHash;
use crate::wire::{FileRecord, Offer, Sha1Urn};

/// How many files answer "what's new?".
const NEWEST: usize = 3;

/// A file to be entered in a catalog.
#[derive(Clone, Copy, Debug)]
pub struct Listing<'a> {
    pub offer: Offer<'a>,
    /// In seconds since 1970.
    pub modified: i64,
}

impl<'a, T: Into<Offer<'a>>> From<T> for Listing<'a> {
    fn from(offer: T) -> Listing<'a> {
        Listing { offer: offer.into(), modified: 0 }
    }
}

/// The shared files at one moment. It never changes: a new one is built off the workers.
#[derive(Debug)]
pub struct Catalog {
    /// In the order of their hashes, so that copies of one file are neighbours.
    entries: Vec<Entry>,
    /// The names and paths, end to end.
    text: String,
    index: Index,
    /// The positions of the newest few files of each media type, newest first.
    newest: Vec<usize>,
    table: Table,
    bytes: u64,
}

#[derive(Debug)]
struct Entry {
    urn: Sha1Urn,
    tiger_root: Option<TigerHash>,
    media: Media,
    index: u32,
    size: u64,
    name: Range<usize>,
    path: Range<usize>,
}

impl Default for Catalog {
    fn default() -> Catalog {
        Catalog::new(Vec::<Offer<'_>>::new())
    }
}

impl Catalog {
    /// Indexes `files`, whose indices must differ.
    pub fn new<'a>(files: impl IntoIterator<Item = impl Into<Listing<'a>>>) -> Catalog {
        let mut listings: Vec<Listing<'a>> = files.into_iter().map(Into::into).collect();
        listings.sort_unstable_by_key(|listing| (listing.offer.file.urn, listing.offer.file.index));
        let offers = || listings.iter().map(|listing| &listing.offer);

        let (mut text, mut paths) = (String::new(), HashMap::new());
        let mut keep = |part: &str| {
            text.push_str(part);
            text.len() - part.len()..text.len()
        };
        let entries = offers().map(|offer| {
            let FileRecord { index, size, name, urn } = offer.file;
            let path = paths.entry(offer.path()).or_insert_with(|| keep(offer.path())).clone();
            Entry {
                urn,
                tiger_root: offer.tiger_root(),
                media: Media::of_name(name),
                index,
                size,
                name: keep(name),
                path,
            }
        });
        let entries: Vec<_> = entries.collect();
        text.shrink_to_fit();
        let words = Words::new(offers().map(|offer| (offer.path(), offer.file.name)));
        Catalog {
            newest: newest_of_each_type(&listings, &entries),
            entries,
            text,
            index: Index::new(&words),
            table: table::build(offers().map(|offer| offer.file.urn), &words),
            bytes: offers().fold(0, |sum, offer| sum.saturating_add(offer.file.size)),
        }
    }

    /// Calls `each` with the file that has `urn`, or else with up to `limit` files whose names and
    /// folders have all of `words`, which come from [`fold`](crate::wire::words::fold). No hash is given twice,
    /// nothing is allocated, and the work is bounded whatever the query.
    pub fn answer<'a>(
        &'a self,
        words: &str,
        urn: Option<Sha1Urn>,
        limit: usize,
        each: impl FnMut(Offer<'a>),
    ) {
        self.answer_among(Media::ANY, words, urn, limit, each);
    }

    /// The same, where only files of these media types may match the words.
    pub fn answer_among<'a>(
        &'a self,
        media: Media,
        words: &str,
        urn: Option<Sha1Urn>,
        limit: usize,
        each: impl FnMut(Offer<'a>),
    ) {
        if let Some(file) = urn.and_then(|urn| self.by_urn(urn)) {
            return std::iter::once(file).take(limit).for_each(each);
        }
        let matches = self.index.matches(words).filter(|&at| media.admits(self.entries[at].media));
        self.distinct(matches).take(limit).for_each(each);
    }

    /// The three files of these media types that were modified last: the answer to "what's new?".
    pub fn newest(&self, media: Media) -> impl Iterator<Item = Offer<'_>> {
        let entries = self.newest.iter().map(|&at| &self.entries[at]);
        entries.filter(move |entry| media.admits(entry.media)).take(NEWEST).map(|entry| self.record(entry))
    }

    /// Every file, copies of one content only once.
    pub fn records(&self) -> impl Iterator<Item = Offer<'_>> {
        self.distinct(0..self.entries.len())
    }

    /// Our words, their prefixes and our URNs, for query routing.
    pub fn table(&self) -> &Table {
        &self.table
    }

    pub fn files(&self) -> u32 {
        self.entries.len().try_into().unwrap_or(u32::MAX)
    }

    pub fn kibibytes(&self) -> u32 {
        (self.bytes / 1024).try_into().unwrap_or(u32::MAX)
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    fn by_urn(&self, urn: Sha1Urn) -> Option<Offer<'_>> {
        let first = self.entries.get(self.entries.partition_point(|entry| entry.urn < urn))?;
        (first.urn == urn).then(|| self.record(first))
    }

    /// The records at `positions`, which ascend. gtk-gnutella takes a repeated hash for spam.
    fn distinct(&self, positions: impl Iterator<Item = usize>) -> impl Iterator<Item = Offer<'_>> {
        let mut last = None;
        positions
            .map(|position| &self.entries[position])
            .filter(move |entry| last.replace(entry.urn) != Some(entry.urn))
            .map(|entry| self.record(entry))
    }

    fn record(&self, entry: &Entry) -> Offer<'_> {
        let name = &self.text[entry.name.clone()];
        let file = FileRecord { index: entry.index, size: entry.size, name, urn: entry.urn };
        Offer::from(file).with_path(&self.text[entry.path.clone()]).with_tiger_root(entry.tiger_root)
    }
}

fn newest_of_each_type(listings: &[Listing<'_>], entries: &[Entry]) -> Vec<usize> {
    let mut positions: Vec<_> = (0..entries.len()).collect();
    positions.sort_unstable_by_key(|&at| std::cmp::Reverse((listings[at].modified, entries[at].index)));
    let mut newest = Vec::<usize>::new();
    for at in positions {
        let chosen = || newest.iter().map(|&other| &entries[other]);
        if chosen().filter(|other| other.media == entries[at].media).count() < NEWEST
            && chosen().all(|other| other.urn != entries[at].urn)
        {
            newest.push(at);
        }
    }
    newest
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::qrp::WordHash;
    use crate::wire::words::{fold, with_prefixes};

    fn file(index: u32, name: &str) -> FileRecord<'_> {
        let mut urn = Sha1Urn([0; 20]);
        urn.0[..4].copy_from_slice(&index.to_be_bytes());
        FileRecord { index, size: 1536, name, urn }
    }

    fn catalog(names: &[impl AsRef<str>]) -> Catalog {
        Catalog::new((0..).zip(names).map(|(index, name)| file(index, name.as_ref())))
    }

    fn folded(text: &str) -> String {
        let mut words = String::new();
        fold(text.as_bytes(), &mut words);
        words
    }

    fn find(catalog: &Catalog, text: &str) -> Vec<u32> {
        let mut found = Vec::new();
        catalog.answer(&folded(text), None, 100, |offer| found.push(offer.file.index));
        found
    }

    #[test]
    fn every_word_must_match_whatever_its_case_or_accents() {
        let catalog = catalog(&["Grüße aus Köln.ogg", "Köln by night.png", "Северное сияние.jpg"]);
        assert_eq!(find(&catalog, "KOLN grüße"), [0]);
        assert_eq!(find(&catalog, "köln köln"), [0, 1]);
        assert_eq!(find(&catalog, "СЕВЕРН"), [2]);
        for miss in ["koln jpg", "kol", "oln", "", "?!"] {
            assert_eq!(find(&catalog, miss), [0; 0], "{miss}");
        }
        assert_eq!((catalog.files(), catalog.kibibytes()), (3, 4));
    }

    #[test]
    fn a_part_of_a_name_without_spaces_is_found_and_routed() {
        let catalog = catalog(&["東京タワーの夜景2020.jpg", "京都の朝.jpg", "เพลงไทยเดิม.mp3"]);
        for (text, expected) in
            [("タワー", &[0][..]), ("京", &[0, 1]), ("夜景2020", &[0]), ("2020", &[0]), ("ไทย", &[2])]
        {
            assert_eq!(find(&catalog, text), expected, "{text}");
            assert!(
                folded(text).split(' ').all(|word| catalog.table().contains(WordHash::of(word))),
                "{text}"
            );
        }
        assert_eq!(find(&catalog, "京東"), [0; 0]);
    }

    #[test]
    fn a_file_is_found_and_routed_by_what_people_type() {
        for (path, queries) in [
            ("Pale Herons/Winter Harbour/01 Intro.ogg", "pale herons|winter harbour intro|herons 1"),
            ("Don't Wake The Ferryman.ogg", "dont wake|don't wake|don’t"),
            ("Don’t Look/L'Été.ogg", "dont look|lete|ete"),
            ("Dont Ask The Millers Son.ogg", "don't ask|miller's son"),
            ("Søren.ogg", "soren|soeren|søren"),
            ("Cœur.ogg", "coeur"),
            ("Łódź Þór Işık Đorđe.ogg", "lodz|thor|isik"),
            ("Ko\u{308}ln.ogg", "koln|koeln|köln"),
            ("Группа крови.ogg", "gruppa krovi|крови"),
            ("겨울항구의노래.ogg", "노래|항구|겨울"),
            ("WinterHarbour_BBCNews2019.ogg", "winter harbour|winterharbour|bbc news 2019|bbcnews"),
            ("Ferry.S01E02.1080p.mkv", "ferry s01e02|s01 e02|s1e2|1080"),
            ("Track07 IMG_0042.jpg", "track 7|track 07|track7|img 42"),
            ("AC-DC R.E.M. Blink 182 10,000 R&B.ogg", "acdc|rem|blink182|10000|ac dc"),
            ("Rock'n'Roll Salt & Rope.ogg", "rocknroll|salt and rope"),
        ] {
            let (folders, name) = path.rsplit_once('/').unwrap_or(("", path));
            let catalog =
                Catalog::new([Offer::from(file(0, name)).with_path(folders), file(1, "other").into()]);
            for query in queries.split('|') {
                assert_eq!(find(&catalog, query), [0], "{query}");
                assert!(
                    folded(query).split(' ').all(|word| catalog.table().contains(WordHash::of(word))),
                    "{query}"
                );
            }
        }
    }

    #[test]
    fn media_types_narrow_both_words_and_news() {
        let names = ["harbour.OGG", "harbour notes.txt", "harbour", "a.mp3", "b.mp3", "c.flac", "d.mkv"];
        let listing =
            |(index, name)| Listing { offer: file(index, name).into(), modified: -i64::from(index) };
        let catalog = Catalog::new((0..).zip(names).map(listing));
        for (mask, matching, newest) in [
            (&[][..], &[0, 1, 2][..], &[0, 1, 2][..]),
            (&[0x04], &[0], &[0, 3, 4]),
            (&[0x18, 0x01], &[1], &[1, 6]),
        ] {
            let (media, mut found) = (Media::from_ggep(mask), Vec::new());
            catalog.answer_among(media, "harbour", None, 10, |offer| found.push(offer.file.index));
            assert_eq!(found, matching);
            assert!(catalog.newest(media).map(|offer| offer.file.index).eq(newest.iter().copied()));
        }
    }

    #[test]
    fn copies_are_found_by_either_name_but_given_once() {
        let first = file(1, "dawn one");
        let catalog =
            Catalog::new([first, file(2, "dawn two"), FileRecord { index: 3, name: "dawn copy", ..first }]);
        assert_eq!(find(&catalog, "dawn"), [1, 2]);
        assert_eq!(find(&catalog, "copy"), [3]);
        assert_eq!(catalog.records().count(), 2);
    }

    #[test]
    fn a_hash_is_found_and_routed() {
        let catalog = catalog(&["one", "two"]);
        let mut found = Vec::new();
        for index in [1, 9] {
            catalog.answer("", Some(file(index, "").urn), 10, |offer| found.push(offer.file.name));
        }
        assert_eq!(found, ["two"]);
        assert!(catalog.table().contains(WordHash::of_urn(file(1, "").urn)));
        assert_eq!(Catalog::default().table().set_count(), 0);
    }

    #[test]
    fn answers_agree_with_reading_every_name() {
        let mut rng = fastrand::Rng::with_seed(7);
        let vocabulary = ["harbour", "harb", "dawn", "dawning", "sea", "x", "lighthouses", "lighth"];
        let mut phrase = |most| {
            let words: Vec<_> = (0..rng.usize(1..=most)).filter_map(|_| rng.choice(vocabulary)).collect();
            words.join(" ")
        };
        let names: Vec<_> = (0..500).map(|_| phrase(5)).collect();
        let catalog = catalog(&names);
        for query in (0..200).map(|_| phrase(4)) {
            let has = |name: &str, word| name.split(' ').flat_map(with_prefixes).any(|term| term == word);
            let matching = (0..).zip(&names).filter(|(_, name)| query.split(' ').all(|word| has(name, word)));
            let expected: Vec<u32> = matching.map(|(index, _)| index).take(100).collect();
            assert_eq!(find(&catalog, &query), expected, "{query}");
        }
    }
}
