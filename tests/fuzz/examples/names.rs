//! Any pattern is taken or refused, and any name is found by itself and survives a hit.
#![no_main]

use filbert::catalog::Catalog;
use filbert::share::Selection;
use filbert::wire::{FileRecord, Hit, Offer, Responder, ServentId, Sha1Urn, words};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let _ = Selection { folders: Vec::new(), exclude: vec![text.into()], default_excludes: false }
        .check_patterns();

    let text = text.replace('\0', "");
    let (path, name) = text.rsplit_once('/').unwrap_or(("", &text));
    let offer = Offer::from(FileRecord { index: 1, size: 1, name, urn: Sha1Urn([1; 20]) }).with_path(path);
    let (mut query, mut found) = (String::new(), Vec::new());
    words::fold(format!("{} {name}", offer.path()).as_bytes(), &mut query);
    Catalog::new([offer]).answer(&query, None, 1, |offer| found.push(offer.file.index));
    assert_eq!(found.is_empty(), query.is_empty());

    let addr = ([127, 0, 0, 1], 1).into();
    let mut payload = Vec::new();
    let responder = Responder { addr, servent: ServentId([1; 16]), speed_kbps: 0, needs_push: false };
    responder.write_offers(&mut payload, &[offer, offer], &[]);
    let record = Hit::parse(&payload).unwrap().records().nth(1).unwrap();
    assert_eq!((record.name, record.extensions.sha1()), (name.as_bytes(), Some(offer.file.urn)));
});
