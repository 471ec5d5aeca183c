//! DCMA and neighbour selection change a servent's links.

use filbert::wire::{ByeCode, Kind};

use crate::support::{Listener, Message, Peer, Script, Servent, eventually};

pub const SHORT_PERIODS: [&str; 4] = ["--dcma-min-period", "1s", "--dcma-max-period", "1s"];

/// The paper's Table 1, less its own requests: B repeats A and C, and alone carries nothing.
fn send_table_1([a, b, c]: &[Peer; 3]) {
    for carriers in "C ABC A AB BC ABC AB ABC BC C AB C ABC AB BC".split(' ').cycle().take(45) {
        let query = Message::query("harbour", 1);
        for (_, peer) in
            [('A', a), ('B', b), ('C', c)].into_iter().filter(|&(name, _)| carriers.contains(name))
        {
            // B's link is closed in the midst of this.
            let _ = std::io::Write::write_all(&mut peer.socket(), &query.to_bytes());
        }
    }
}

fn wait_for_dcma(servent: &Servent, peers: &[Peer; 3], figure: &str) {
    eventually(figure, || {
        send_table_1(peers);
        (servent.status()["dcma"][figure] != 0).then_some(())
    });
}

#[test]
fn dcma_drops_the_redundant_link_and_dials_another() {
    let spare = Listener::fresh();
    let servent = Servent::start(&[&["--degree", "3"], &SHORT_PERIODS[..]].concat());
    let [a, b] = [(); 2].map(|()| Script::ultrapeer().call(servent.addr));
    let peers = [a, b, Script::ultrapeer().header("X-Try-Ultrapeers", spare.addr).call(servent.addr)];
    wait_for_dcma(&servent, &peers, "links_dropped");

    assert_eq!(peers[1].wait_closed(), Some(ByeCode::REPLACED.0));
    let _replacement = Script::ultrapeer().answer(spare.accept());
    servent.wait_links(3);
    assert!(servent.wait_log(": dropped").contains("without link"));
}

#[test]
fn dcma_keeps_a_link_given_with_peer() {
    let (spare, pinned) = (Listener::fresh(), Listener::fresh());
    let flags = ["--degree", "1", "--peer", &pinned.addr.to_string(), "--dcma-max-sole-share", "0"];
    let servent = Servent::start(&[&flags[..], &SHORT_PERIODS].concat());
    let b = Script::ultrapeer().answer(pinned.accept());
    let [a, c] =
        [(); 2].map(|()| Script::ultrapeer().header("X-Try-Ultrapeers", spare.addr).call(servent.addr));
    let peers = [a, b, c];
    wait_for_dcma(&servent, &peers, "rounds");
    servent.wait_log("kept, as it is protected");
    peers.iter().for_each(Peer::sync);
}

#[test]
fn a_host_that_keeps_answering_a_leaf_becomes_a_neighbour_within_its_share() {
    let servent = Servent::with_workers(
        2,
        &["--degree", "2", "--selection-max-share", "0.5", "--selection-probability", "1"],
    );
    // A search waits for each hop of its TTL before it asks the next link.
    let near = || Script::ultrapeer().header("X-Max-TTL", 1);
    let [via, _other] = [(); 2].map(|()| near().call(servent.addr));
    let (leaf, first, second) = (Script::leaf().call(servent.addr), Listener::fresh(), Listener::fresh());
    let answer = |host: &Listener, times| {
        (0..times).for_each(|_| leaf.send(&Message::query("harbour", 3)));
        for _ in 0..times {
            via.send(&via.next(Kind::QUERY).hit(host.addr, via.id, &["harbour.ogg"]));
            leaf.next(Kind::HIT);
        }
    };
    answer(&first, 3);
    let chosen = near().answer(first.accept());

    answer(&second, 6);
    chosen.sync();
    assert!(second.try_accept().is_none(), "the share is one link");

    answer(&second, 1);
    assert_eq!(chosen.wait_closed(), Some(ByeCode::REPLACED.0), "it makes way for a far better host");
    Script::ultrapeer().answer(second.accept());
}
