//! The BONCHI paper's ring: seven servents, each linked to the two nearest on either side.

use std::time::Duration;

use rustix::process::Signal;

use crate::support::{Message, Peer, Script, Servent, eventually};

const SIZE: usize = 7;
/// On a busy machine the first copy may pass through every member, and must not run out there.
const TTL: u8 = 12;

/// A servent, and a leaf that shows which queries it gets.
struct Member {
    servent: Servent,
    leaf: Peer,
}

impl Member {
    fn queries(&self, direction: &str) -> u64 {
        self.servent.status()["traffic"]["query"][direction].as_u64().unwrap()
    }
}

struct Ring {
    /// Asks through the first member.
    asker: Peer,
    members: Vec<Member>,
}

impl Ring {
    fn start(flags: &[&str]) -> Ring {
        let mut members: Vec<Member> = Vec::new();
        for at in 0..SIZE {
            let earlier = (0..at).filter(|other| at - other <= 2 || at - other >= SIZE - 2);
            let peers: Vec<_> = earlier.map(|other| members[other].servent.addr.to_string()).collect();
            let flags: Vec<_> =
                peers.iter().flat_map(|peer| ["--peer", peer]).chain(flags.iter().copied()).collect();
            let ttl = TTL.to_string();
            let servent = Servent::with_workers(1 + at % 3, &[&flags[..], &["--max-ttl", &ttl]].concat());
            members.push(Member { leaf: Script::leaf().call(servent.addr).sharing(&["harbour"]), servent });
        }
        members.iter().for_each(|member| drop(member.servent.wait_links(5)));
        Ring { asker: Script::plain().call(members[0].servent.addr), members }
    }

    /// Asks `count` queries at once, which must each reach every member.
    fn ask(&self, count: usize) {
        let queries: Vec<_> = (0..count).map(|_| Message::query("harbour", TTL)).collect();
        self.asker.send_all(&queries);
        for (query, member) in queries.iter().flat_map(|query| self.members.iter().map(move |it| (query, it)))
        {
            member.leaf.wait_for("the query", |message| message.guid == query.guid);
        }
    }

    /// Asks `count` queries one after another, and counts the copies between members.
    fn copies(&self, count: u64) -> u64 {
        let total = || self.members.iter().map(|member| member.queries("messages_in")).sum::<u64>();
        let before = total();
        (0..count).for_each(|_| self.ask(1));
        // A servent sends to its peers before its leaves, so only the last hop can be under way.
        let mut last = None;
        eventually("the counts to stand still", || {
            std::thread::sleep(Duration::from_millis(150));
            let now = total();
            (last.replace(now) == Some(now)).then(|| now - before - count)
        })
    }

    fn settle(&self) {
        self.copies(6);
        eventually("six copies a query", || (self.copies(5) == 5 * 6).then_some(()));
    }

    /// Takes out a member through which others get the queries.
    fn remove_relay(&mut self) -> Member {
        let relayed = |member: &Member| member.queries("messages_out");
        let before: Vec<_> = self.members.iter().map(relayed).collect();
        self.copies(1);
        let relay = (1..SIZE).find(|&at| relayed(&self.members[at]) > before[at] + 1);
        self.members.remove(relay.expect("two members are not next to the first"))
    }
}

#[test]
fn without_bonchi_a_query_costs_22_copies() {
    assert_eq!(Ring::start(&["--bonchi", "off"]).copies(3), 3 * 22);
}

#[test]
fn the_ring_settles_at_6_copies_and_heals_within_2_s_of_a_kill() {
    let mut ring = Ring::start(&[]);
    ring.settle();
    drop(ring.remove_relay());
    std::thread::sleep(Duration::from_secs(2));
    ring.copies(10);
    eventually("five copies a query", || (ring.copies(5) == 5 * 5).then_some(()));
}

#[test]
fn a_member_that_goes_silent_costs_no_query_and_counts_as_lost() {
    let mut ring = Ring::start(&[]);
    ring.settle();
    let frozen = ring.remove_relay();
    let resets = |member: &Member| member.servent.status()["bonchi"]["resets"].as_u64();
    let before: Vec<_> = ring.members.iter().map(resets).collect();
    frozen.servent.signal(Signal::STOP);
    ring.copies(3);
    // Enough to earn it a ping.
    (0..4).for_each(|_| ring.ask(25));
    for (member, before) in ring.members.iter().zip(before) {
        eventually("a reset", || (resets(member) > before).then_some(()));
    }
}
