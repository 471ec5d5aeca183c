use std::net::SocketAddr;

use filbert::base::tick::Tick;
use filbert::dht::{K, MAX_REQUESTS, MIN_UPTIME, Memory, Source};
use filbert::wire::dht::Message;

use super::visit::Visit;
use super::*;
use crate::scenario::Scenario;

const FILE: Sha1Urn = Sha1Urn([7; 20]);
const HOUR: Duration = Duration::from_secs(3600);

fn sized(nodes: usize) -> Setup {
    Setup { nodes, queries: 15, ..Scenario::Dht.defaults() }
}

fn publish(world: &mut World, proxies: Option<Vec<SocketAddr>>) -> Visit {
    let mut publisher = world.newcomer(vec![FILE]);
    publisher.servent.proxies = proxies;
    publisher.run_for(world, 4 * TURN);
    publisher
}

fn sources(world: &mut World, urn: Sha1Urn, firewalled: Vec<Source>) -> Vec<Source> {
    let findings = world.newcomer(Vec::new()).search(world, urn, firewalled);
    findings.sources.into_iter().map(|(source, _)| source).collect()
}

#[test]
fn a_published_file_is_found_despite_losses_dead_nodes_and_liars() {
    for trouble in TROUBLES {
        let trials = run(&sized(500), trouble);
        let least =
            if trouble.faulty.iter().all(|&(conduct, _)| conduct == Conduct::Dead) { 1.0 } else { 0.8 };
        assert!(found(&trials) >= least, "{}: {}", trouble.name, found(&trials));
        for trial in trials {
            assert_eq!(trial.astray, 0, "{}", trouble.name);
            assert!(trial.publish_requests as usize <= MAX_REQUESTS + 2 * K, "{trial:?}");
            assert!(trial.search_requests as usize <= 6 * MAX_REQUESTS, "{trial:?}");
            assert!(trial.search_took <= 2 * TIME_LIMIT + Duration::from_secs(10), "{trial:?}");
        }
    }
}

#[test]
fn a_small_network_serves_one_search_after_another() {
    for nodes in [3, 28] {
        let mut world = world(&sized(nodes), NONE);
        publish(&mut world, None);
        let mut searcher = world.newcomer(Vec::new());
        assert!(searcher.search(&mut world, Sha1Urn([8; 20]), Vec::new()).sources.is_empty());
        assert_eq!(searcher.search(&mut world, FILE, Vec::new()).sources.len(), 1, "{nodes} nodes");
    }
}

#[test]
fn a_file_is_published_until_it_has_six_sources_and_all_are_found() {
    let mut world = world(&sized(300), NONE);
    let published =
        [(); 9].map(|()| publish(&mut world, None)).map(|visit| visit.dht.stats(visit.now()).published);
    assert_eq!(published, [1, 1, 1, 1, 1, 1, 0, 0, 0]);
    // An answer has room for five.
    assert_eq!(sources(&mut world, FILE, Vec::new()).len(), 6);
}

#[test]
fn a_firewalled_source_is_found_with_its_proxies() {
    let mut world = world(&sized(300), NONE);
    let without_proxies = publish(&mut world, Some(Vec::new()));
    assert_eq!(without_proxies.dht.stats(without_proxies.now()).stores_accepted, 0);

    let [public, private] = ["98.0.0.1:6346", "10.0.0.1:6346"].map(|addr| addr.parse().unwrap());
    let publisher = publish(&mut world, Some(vec![private, public]));
    let [source] = &sources(&mut world, FILE, Vec::new())[..] else { panic!("one source") };
    assert_eq!(
        (source.servent, source.firewalled, &source.proxies),
        (publisher.servent.id, true, &vec![public])
    );

    // A hit for a file that it has not published is enough to find its proxies.
    let by_hit = Source { proxies: Vec::new(), ..source.clone() };
    assert_eq!(sources(&mut world, Sha1Urn([8; 20]), vec![by_hit])[0].proxies, [public]);
}

#[test]
fn a_servent_that_turns_out_to_be_reachable_publishes_anew() {
    let mut world = world(&sized(300), NONE);
    let mut publisher = publish(&mut world, Some(vec!["98.0.0.1:6346".parse().unwrap()]));
    publisher.servent.proxies = None;
    publisher.run_for(&mut world, 2 * TURN);
    let [source] = &sources(&mut world, FILE, Vec::new())[..] else { panic!("one source") };
    assert!(!source.firewalled);
}

#[test]
fn a_search_needs_no_answer_to_a_ping() {
    let mut world = world(&sized(300), NONE);
    publish(&mut world, None);
    let mut searcher = world.newcomer(Vec::new());
    searcher.has_neighbours = false;
    searcher.dht.handle_seed(Tick::ZERO, &searcher.servent, nodes::address(0));
    let _lost = searcher.dht.poll_datagram().unwrap();
    assert_eq!(searcher.search(&mut world, FILE, Vec::new()).sources.len(), 1);
}

#[test]
fn a_lone_seed_that_has_values_is_not_the_only_node_heard() {
    let mut world = world(&sized(300), Trouble { faulty: &[(Conduct::Forger, 0.004)], ..NONE });
    let publisher = publish(&mut world, None);
    let mut searcher = world.newcomer(Vec::new());
    searcher.has_neighbours = false;
    searcher.dht.handle_seed(Tick::ZERO, &searcher.servent, nodes::address(0));
    let findings = searcher.search(&mut world, FILE, Vec::new());
    let is_true = |(source, _): &(Source, Duration)| source.addr == publisher.servent.addr;
    assert!(!is_true(&findings.sources[0]) && findings.sources.iter().any(is_true));
}

#[test]
fn a_large_library_takes_turns_within_the_ration() {
    let mut world = world(&sized(300), NONE);
    let files: Vec<_> = (0..100).map(|_| Sha1Urn(random_id(&mut world.rng).0)).collect();
    let mut publisher = world.newcomer(files.clone());
    publisher.run_for(&mut world, 2 * HOUR);
    let stats = publisher.dht.stats(publisher.now());
    assert!((60..=66).contains(&stats.published), "{stats:?}");
    assert!(stats.requests < 2 * 66 * 75, "{stats:?}");
    assert!(files.iter().all(|&urn| world.nodes.holders(urn.into()) >= K / 2));
}

#[test]
fn a_value_is_renewed_before_it_lapses_and_no_sooner_than_it_must() {
    let mut world = world(&sized(300), NONE);
    let mut publisher = publish(&mut world, None);
    for _ in 0..150 {
        publisher.run_for(&mut world, Duration::from_secs(60));
        assert_eq!(publisher.dht.stats(publisher.now()).published, 1);
    }
    assert!(publisher.dht.stats(publisher.now()).stores_accepted as usize <= 3 * (K + 1));
}

#[test]
fn only_a_servent_that_stays_up_publishes() {
    let mut world = world(&sized(300), NONE);
    let servent = world.newcomer(vec![FILE]).servent;
    let mut first = world.start(servent.clone(), Memory::new(FILE.into()));
    first.run_for(&mut world, MIN_UPTIME - TURN);
    assert_eq!(world.nodes.holders(FILE.into()), 0);
    let after_a_short_run = first.dht.memory(first.now());
    first.run_for(&mut world, 2 * TURN);
    assert!(world.nodes.holders(FILE.into()) > 0);

    for (memory, published) in [(after_a_short_run, 0), (first.dht.memory(first.now()), 1)] {
        let mut next = world.start(servent.clone(), memory);
        next.run_for(&mut world, 3 * TURN);
        assert_eq!(next.dht.stats(next.now()).published, published);
    }
}

#[test]
fn saved_contacts_serve_a_search_but_are_told_nothing_unasked() {
    let mut world = world(&sized(300), NONE);
    let publisher = publish(&mut world, None);
    let memory = Memory { usual_uptime_seconds: Some(1 << 20), ..publisher.dht.memory(publisher.now()) };
    let servent = world.newcomer(vec![Sha1Urn([8; 20])]).servent;
    let mut alone = world.start(servent, memory);
    alone.has_neighbours = false;
    alone.run_for(&mut world, HOUR);
    assert_eq!(alone.dht.stats(alone.now()).requests, 0);
    assert_eq!(alone.search(&mut world, FILE, Vec::new()).sources.len(), 1);
}

#[test]
fn only_the_node_that_was_asked_is_heard_once_and_nobody_is_answered() {
    let mut world = world(&sized(3), NONE);
    let Visit { servent, mut dht, .. } = world.newcomer(Vec::new());
    dht.handle_seed(Tick::ZERO, &servent, nodes::address(0));
    let (asked, ping) = dht.poll_datagram().unwrap();
    let pong = world.nodes.answer(0, servent.addr, Message::parse(&ping).unwrap()).unwrap();
    let guessed = Message { id: Default::default(), ..pong.clone() }.to_bytes();
    let request = Message { id: Default::default(), ..Message::parse(&ping).unwrap() }.to_bytes();

    for (from, datagram) in [(nodes::address(1), pong.to_bytes()), (asked, guessed), (asked, request)] {
        dht.handle_datagram(Tick::ZERO, &servent, from, &datagram);
    }
    assert_eq!(dht.stats(Tick::ZERO).contacts, 0);
    (0..2).for_each(|_| dht.handle_datagram(Tick::ZERO, &servent, asked, &pong.to_bytes()));
    let stats = dht.stats(Tick::ZERO);
    assert_eq!((stats.contacts, stats.replies, stats.ignored, dht.poll_datagram()), (1, 1, 4, None));
}
