//! The walk, along real servents.

use filbert::route::walk::{MAX_LENGTH, MAX_WALKERS};
use filbert::wire::Kind;
use filbert::wire::vendor::Vendor;

use crate::support::{Message, Peer, Script, Servent, settle};

fn walking(script: Script) -> Script {
    script.header("X-Filbert-Walk", "0.1")
}

fn walk(query: &Message, steps_left: u8, hops: u8) -> Message {
    Message::vendor(&Vendor::Walk { steps_left, hops, query: &query.payload }).with_guid(query.guid)
}

fn is_walk(message: &Message) -> bool {
    matches!(message.as_vendor(), Some(Vendor::Walk { .. }))
}

/// The walkers that each of `peers` has had from what `sender` has sent.
fn walkers<const N: usize>(sender: &Peer, peers: &[Peer; N]) -> [Vec<Message>; N] {
    settle(sender, peers.each_ref());
    peers.each_ref().map(|peer| peer.take(is_walk))
}

#[test]
fn a_walk_goes_further_than_a_ttl_and_its_hit_retraces_it() {
    let mut chain = vec![Servent::start(&[])];
    for at in 1..9 {
        let next = Servent::with_workers(1 + at % 2, &["--peer", &chain[at - 1].addr.to_string()]);
        next.wait_links(1);
        chain.push(next);
    }
    let holder = Script::leaf().call(chain[8].addr).sharing(&["harbour"]);
    let (asker, query) = (walking(Script::leaf()).call(chain[0].addr), Message::query("harbour", 1));
    asker.send(&walk(&query, MAX_LENGTH, 0));

    let hit = holder.hit(&holder.next(Kind::QUERY), &["harbour.ogg"]);
    holder.send(&hit);
    let got = asker.next(Kind::HIT);
    assert_eq!((got.guid, got.hops, got.payload), (query.guid, 9, hit.payload));
}

#[test]
fn a_walker_takes_one_link_that_agreed_and_its_length_is_bounded() {
    let servent = Servent::start(&[]);
    let (sender, query) = (walking(Script::ultrapeer()).call(servent.addr), Message::query("harbour", 1));
    let peers = [walking(Script::ultrapeer()), walking(Script::ultrapeer()), Script::ultrapeer()]
        .map(|script| script.call(servent.addr));
    sender.send_all([&walk(&query, u8::MAX, 3); 2]);
    sender.send(&walk(&Message::query("harbour", 1), 1, 3));
    let next = walk(&query, MAX_LENGTH - 4, 4);
    assert_eq!(walkers(&sender, &peers), [vec![next.clone()], vec![next], vec![]]);
}

#[test]
fn a_leafs_walk_starts_a_bounded_number_of_walkers() {
    let servent = Servent::start(&[]);
    let peers = [(); MAX_WALKERS + 2].map(|()| walking(Script::ultrapeer()).call(servent.addr));
    let (leaf, query) = (walking(Script::leaf()).call(servent.addr), Message::query("harbour", 1));
    leaf.send_all([&walk(&query, MAX_LENGTH, 0); 3]);
    leaf.sync();
    let walkers = walkers(&Script::plain().call(servent.addr), &peers);
    assert_eq!(walkers.iter().filter(|got| got.len() == 1).count(), MAX_WALKERS);
    assert_eq!(walkers.concat().len(), MAX_WALKERS);
}

#[test]
fn a_leafs_walk_becomes_an_ordinary_search_where_no_neighbour_walks() {
    let servent = Servent::start(&[]);
    let (peer, query) = (Script::ultrapeer().call(servent.addr), Message::query("harbour", 1));
    let leaf = walking(Script::leaf()).call(servent.addr);
    leaf.send(&walk(&query, MAX_LENGTH, 0));
    let got = peer.next(Kind::QUERY);
    assert_eq!((got.guid, got.payload), (query.guid, query.payload));
}
