//! Checking pieces against a Tiger tree, which may itself be false.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Barrier};

use filbert::wire::transfer::HashTree;

use super::{MIB, kill_after_a_mebibyte, link, spoilt, stalling};
use crate::source::{Asked, Source};
use crate::support::eventually;
use crate::{NO_PEER, Ran, assert_holds, content, fail, folder, get, succeed};

const TREE_PATH: &str = "/uri-res/N2X?tree";

/// A file's tree, as a servent announces and serves it.
#[derive(Clone)]
pub struct Offer {
    header: String,
    message: Vec<u8>,
}

impl Offer {
    /// Sends the tree, or a range of `file` with the tree's announcement.
    pub fn answer(&self, asked: &mut Asked<'_>, file: &[u8]) {
        if asked.path == TREE_PATH {
            let head = format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", self.message.len());
            asked.send([head.as_bytes(), &self.message].concat());
        } else {
            let body = asked.begin(file, &self.header);
            asked.send(body);
        }
    }
}

pub fn tree_of(file: &[u8]) -> Offer {
    let tree = HashTree::of(file);
    Offer { header: format!("X-Thex-URI: {TREE_PATH};{}\r\n", tree.root()), message: tree.to_thex() }
}

/// Sends `file` and offers `tree`, after `before` has seen each request.
fn source(file: &[u8], tree: &Offer, before: impl Fn(&Asked<'_>) + Send + Sync + 'static) -> Source {
    let (file, tree) = (file.to_vec(), tree.clone());
    Source::new(move |asked| {
        before(asked);
        tree.answer(asked, &file);
    })
}

/// Sources that each answer their first request only once all of them have one.
fn in_step<const N: usize>(offers: [(&[u8], &Offer); N]) -> [Source; N] {
    let barrier = Arc::new(Barrier::new(N));
    let arrived = |barrier: Arc<Barrier>| {
        move |asked: &Asked<'_>| {
            if asked.number == 0 {
                barrier.wait();
            }
        }
    };
    offers.map(|(file, tree)| source(file, tree, arrived(barrier.clone())))
}

/// Downloads `file`, and returns how much was asked for as a share of it.
fn fetch(file: &[u8], sources: &[&Source]) -> (Ran, f64) {
    let out = folder(&[]);
    let ran = succeed(get(&link(file, &format!("dn=a.bin&xl={}", file.len()), sources), &out, NO_PEER));
    assert_holds(&out, "a.bin", file);
    let asked: usize = sources.iter().flat_map(|source| source.ranges()).map(|range| range.len()).sum();
    (ran, asked as f64 / file.len() as f64)
}

#[track_caller]
fn assert_names(ran: &Ran, liars: &[&Source]) {
    let named: Vec<_> = ran.stderr.lines().filter(|line| line.contains("sent wrong bytes")).collect();
    let is_named = |liar: &&Source| named.iter().any(|line| line.contains(&format!("{} ", liar.addr)));
    assert!(named.len() == liars.len() && liars.iter().all(is_named), "{ran:?}");
}

#[test]
fn one_liar_among_four_sources_is_named_and_costs_less_than_a_tenth() {
    let file = content(16 * MIB + 3);
    let (wrong, tree) = (spoilt(&file), tree_of(&file));
    for its_tree in [tree.clone(), tree_of(&wrong)] {
        let [liar, a, b, c] = in_step([(&wrong, &its_tree), (&file, &tree), (&file, &tree), (&file, &tree)]);
        let (ran, share) = fetch(&file, &[&liar, &a, &b, &c]);
        assert_names(&ran, &[&liar]);
        assert!(share < 1.1, "{share} times the file was asked for");
    }
}

#[test]
fn a_false_tree_does_not_condemn_honest_sources() {
    let file = content(MIB + 3);
    let false_tree = tree_of(&spoilt(&file));
    let [a, b] = in_step([(&file, &false_tree), (&file, &false_tree)]);
    assert_names(&fetch(&file, &[&a, &b]).0, &[]);

    let not_its_root = Offer { header: tree_of(&file).header, ..false_tree };
    let (ran, share) = fetch(&file, &[&source(&file, &not_its_root, |_| {})]);
    assert_names(&ran, &[]);
    assert_eq!(share, 1.0);
}

#[test]
fn the_sha1_overrules_a_liar_whose_tree_fits_its_bytes() {
    let file = content(2 * MIB);
    let (wrong, has_tree) = (spoilt(&file), Arc::new(AtomicBool::new(false)));
    let (asked_for_tree, copy) = (has_tree.clone(), file.clone());
    let liar = source(&wrong, &tree_of(&wrong), move |asked| {
        asked_for_tree.fetch_or(asked.path == TREE_PATH, Ordering::SeqCst);
    });
    let honest = Source::new(move |asked| {
        eventually("the liar's tree", || has_tree.load(Ordering::SeqCst).then_some(()));
        asked.answer(&copy);
    });
    assert_names(&fetch(&file, &[&liar, &honest]).0, &[&liar]);
}

#[test]
fn a_lone_liar_is_still_caught() {
    let file = content(MIB);
    let liar = source(&spoilt(&file), &tree_of(&file), |_| {});
    fail(get(&link(&file, "dn=a.bin", &[&liar]), &folder(&[]), NO_PEER), 1, "it sent wrong bytes");
}

#[test]
fn a_lone_source_that_turns_false_is_caught_although_it_may_outrun_the_checks() {
    let (file, out) = (content(16 * MIB), folder(&[]));
    let mut damaged = file.clone();
    damaged[12 * MIB] ^= 1;
    let liar = source(&damaged, &tree_of(&file), |_| {});
    fail(get(&link(&file, "dn=a.bin", &[&liar]), &out, NO_PEER), 1, "it sent wrong bytes");
    assert!(!out.path().join("a.bin").exists());

    let honest = source(&file, &tree_of(&file), |_| {});
    assert_names(&succeed(get(&link(&file, "dn=a.bin", &[&honest]), &out, NO_PEER)), &[]);
    assert_holds(&out, "a.bin", &file);
}

#[test]
fn of_an_earlier_runs_pieces_only_the_wrong_span_is_fetched_again() {
    let (file, out) = (content(4 * MIB), folder(&[]));
    let mut damaged = file.clone();
    damaged[300_000] ^= 1;
    let first = stalling(&damaged, MIB);
    kill_after_a_mebibyte(get(&link(&file, "dn=a.bin", &[&first]), &out, NO_PEER), &first, || {});
    let second = source(&file, &tree_of(&file), |_| {});
    assert_names(&succeed(get(&link(&file, "dn=a.bin", &[&second]), &out, NO_PEER)), &[]);
    assert_holds(&out, "a.bin", &file);
    let again: Vec<_> = second.ranges().into_iter().filter(|range| (1..=MIB).contains(&range.end)).collect();
    assert!(matches!(&again[..], [span] if span.contains(&300_000) && span.len() <= MIB / 4), "{again:?}");
}
