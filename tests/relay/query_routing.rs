//! QRP: tables from leaves, and on the last hop between ultrapeers.

use filbert::wire::qrp::{Progress, Receiver, Table, WordHash};
use filbert::wire::{Kind, Query, Sha1Urn};

use crate::support::{MARKER, Message, Peer, Script, Servent, settle, table_of};
use crate::{NOTHING, peers, servents};

/// Sends a query for each text, and returns the texts that reach `receiver`.
#[track_caller]
fn reaching<'a>(sender: &Peer, receiver: &Peer, ttl: u8, texts: &[&'a str]) -> Vec<&'a str> {
    let queries = Vec::from_iter(texts.iter().map(|text| Message::query(text, ttl)));
    sender.send_all(&queries);
    let [got] = settle(sender, [receiver]);
    let text_of = |got: &Message| texts[queries.iter().position(|query| query.guid == got.guid).unwrap()];
    got.iter().map(text_of).collect()
}

/// Applies the servent's QRP messages until its table meets a condition.
#[track_caller]
fn wait_table(peer: &Peer, receiver: &mut Receiver, holds: impl Fn(&Table) -> bool) {
    while receiver.apply(&peer.next(Kind::QRP).payload).unwrap() != Progress::Complete
        || !holds(receiver.table().unwrap())
    {}
}

#[test]
fn all_of_one_or_two_words_must_match_and_two_thirds_of_more() {
    let matching = [
        "harbour",
        "DAWN, Harbour!",
        "harbour dawn zebra",
        "harbour dawn koln zebra",
        "harbour of a dawn",
        "Grüße Köln",
        "СЕВЕРНОЕ",
    ];
    let others = ["zebra", "harbour zebra", "harbour zebra yak", "harbour dawn zebra yak", "of a", ""];
    for servent in servents(&[]) {
        let ultrapeer = Script::ultrapeer().call(servent.addr);
        let leaf =
            Script::leaf().call(servent.addr).sharing(&["harbour", "dawn", "grusse", "koln", "северное"]);
        assert_eq!(reaching(&ultrapeer, &leaf, 3, &[&others[..], &matching].concat()), matching);
    }
}

#[test]
fn a_hash_query_reaches_the_leaf_that_lists_the_hash() {
    let urn = Sha1Urn(*b"twenty bytes of hash");
    for servent in servents(&[]) {
        let ultrapeer = Script::ultrapeer().call(servent.addr);
        let [owner, other] = peers(&servent, Script::leaf());
        let (owner, other) = (owner.sharing(&[&urn.to_string()]), other.sharing(&["harbour"]));
        let [wanted, unknown] =
            [urn, Sha1Urn([8; 20])].map(|urn| Message::query_of(Query::by_hash(&urn.to_ascii()), 3));
        ultrapeer.send_all([&wanted, &unknown]);
        assert_eq!(settle(&ultrapeer, [&owner, &other]), [vec![wanted.stepped()], vec![]]);
    }
}

#[test]
fn a_leaf_gets_nothing_before_its_table_and_never_ttl_0() {
    for servent in servents(&[]) {
        let ultrapeer = Script::ultrapeer().call(servent.addr);
        let on_every_worker: [Peer; 4] = peers(&servent, Script::ultrapeer());
        let leaf = Script::leaf().call(servent.addr);
        ultrapeer.send(&Message::query("harbour", 3));
        settle(&ultrapeer, on_every_worker.each_ref());
        leaf.sync();
        assert_eq!(leaf.take_routed(), NOTHING);

        let leaf = leaf.sharing(&["harbour"]);
        let queries = [0, 1, 2].map(|ttl| Message::query("harbour", ttl).at(ttl, 2));
        ultrapeer.send_all(&queries);
        assert_eq!(settle(&ultrapeer, [&leaf]), [queries.map(|query| query.at(1, 3))]);
    }
}

#[test]
fn patches_change_the_last_table_and_a_reset_may_resize_it() {
    for servent in servents(&[]) {
        let [ultrapeer, leaf] = [Script::ultrapeer(), Script::leaf()].map(|script| script.call(servent.addr));
        let texts = ["harbour", "winter", "dawn"];
        let (first, second) = (table_of(&["harbour", "dawn"]), table_of(&["winter", "dawn"]));
        leaf.send_table(&first, None);
        assert_eq!(reaching(&ultrapeer, &leaf, 3, &texts), ["harbour", "dawn"]);
        leaf.send_table(&second, Some(&first));
        assert_eq!(reaching(&ultrapeer, &leaf, 3, &texts), ["winter", "dawn"]);

        for bits in [3, 21, 10] {
            let mut table = Table::new(bits);
            [MARKER, "harbour"].into_iter().for_each(|word| table.insert(WordHash::of(word)));
            leaf.send_table(&table, None);
            let expected =
                Vec::from_iter(texts.into_iter().filter(|word| table.contains(WordHash::of(word))));
            assert_eq!(reaching(&ultrapeer, &leaf, 3, &texts), expected, "2^{bits} slots");
        }
    }
}

#[test]
fn a_bad_table_gets_bye_413_and_harms_nobody_else() {
    let reset = &[0, 8, 0, 0, 0, 7][..];
    for servent in servents(&[]) {
        let ultrapeer = Script::ultrapeer().call(servent.addr);
        let leaf = Script::leaf().call(servent.addr).sharing(&["harbour"]);
        for payloads in [
            &[&[0, 0, 0, 0, 0x40, 7][..]][..],
            &[&[1, 1, 1, 0, 1, 0xFF]],
            &[reset, &[1, 1, 1, 0, 1, 0xFF, 0xFF]],
        ] {
            for script in [Script::leaf(), Script::ultrapeer()] {
                let offender = script.call(servent.addr);
                offender.send_all(&Vec::from_iter(
                    payloads.iter().map(|&payload| Message::new(Kind::QRP, 1, payload)),
                ));
                assert_eq!(offender.wait_closed(), Some(413));
            }
        }
        assert_eq!(reaching(&ultrapeer, &leaf, 3, &["harbour", "zebra"]), ["harbour"]);
    }
}

#[test]
fn an_ultrapeers_table_counts_on_the_last_hop_alone() {
    for servent in servents(&[]) {
        let [a, b] = peers(&servent, Script::ultrapeer());
        let texts = ["harbour", "zebra"];
        assert_eq!(reaching(&a, &b, 2, &texts), texts);
        let b = b.sharing(&["harbour"]);
        assert_eq!(reaching(&a, &b, 2, &texts), ["harbour"]);
        assert_eq!(reaching(&a, &b, 3, &texts), texts);
    }
}

#[test]
fn ultrapeers_get_the_union_of_the_leaves_tables() {
    let has = |table: &Table, word| table.contains(WordHash::of(word));
    let servent = Servent::with_workers(4, &[]);
    let [early, plain] = [Script::ultrapeer(), Script::plain()].map(|script| script.call(servent.addr));
    let early = early.sharing(&["zebra"]);
    let leaves = ["harbour", "winter"].map(|word| Script::leaf().call(servent.addr).sharing(&[word]));
    let late = Script::ultrapeer().call(servent.addr);
    for ultrapeer in [&early, &late] {
        let mut receiver = Receiver::default();
        wait_table(ultrapeer, &mut receiver, |table| has(table, "harbour") && has(table, "winter"));
        assert!(!has(receiver.table().unwrap(), "zebra"));
    }
    for other in [&plain, &leaves[0]] {
        other.sync();
        assert_eq!(other.take(|message| message.kind == Kind::QRP), NOTHING);
    }
}
