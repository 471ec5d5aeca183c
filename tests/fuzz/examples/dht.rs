//! Any datagram is refused, or reads back the same once we have written it. As the answer to a real
//! request, it makes the state machine neither panic, nor spin, nor write to a private address.
#![no_main]

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use filbert::base::tick::Tick;
use filbert::dht::{Dht, Event, Host, MIN_UPTIME, Memory, SharedFile};
use filbert::overlay::{is_public, may_dial};
use filbert::wire::dht::{Aloc, Body, Contact, Kuid, Message, Value, is_active_node};
use filbert::wire::{Guid, ServentId, Sha1Urn};

const WANTED: Sha1Urn = Sha1Urn([1; 20]);
const SHARED: SharedFile = SharedFile { urn: Sha1Urn([2; 20]), size: 1, tiger_root: None };

struct Servent;

impl Host for Servent {
    fn servent_id(&self) -> ServentId {
        ServentId([3; 16])
    }

    fn port(&self) -> u16 {
        6346
    }

    fn may_call(&self, addr: SocketAddr, from: IpAddr) -> bool {
        may_dial(addr.ip(), from)
    }

    fn proxies_if_firewalled(&self) -> Option<Vec<SocketAddr>> {
        None
    }

    fn first_file(&self, wanted: &dyn Fn(Sha1Urn) -> bool) -> Option<SharedFile> {
        wanted(SHARED.urn).then_some(SHARED)
    }
}

/// An id's one byte, and an address.
type Node = (u8, [u8; 4]);

/// A value's creator, whether it is firewalled, and a byte of its data to spoil.
type Stored = (Node, bool, Option<(u8, u8)>);

/// What the node that was asked does. Well-formed answers reach further than bytes alone.
#[derive(Debug, arbitrary::Arbitrary)]
enum Answer<'a> {
    /// The operation, and the body.
    Bytes(u8, &'a [u8]),
    Pong([u8; 4]),
    Nodes(Vec<Node>),
    Values(Vec<Stored>, Vec<u8>),
    Wait(u16),
}

fn contact((id, ip): Node) -> Contact {
    Contact::new(Kuid([id; 20]), (ip, 6346).into())
}

fn value(key: Kuid, (node, firewalled, spoilt): Stored) -> Value {
    let (creator, servent) = (contact(node), ServentId([node.0; 16]));
    let aloc = Aloc { servent, addr: creator.addr, firewalled, size: Some(1), tiger_root: None };
    let mut value = match key == servent.into() {
        true => Value::of_proxies(creator, servent, &[creator.addr]),
        false => Value::of_source(creator, key, &aloc),
    };
    if let Some((at, byte)) = spoilt {
        let at = usize::from(at) % value.data.len();
        value.data[at] = byte;
    }
    value
}

fn reply(request: &Message, sender: Contact, answer: Answer<'_>) -> Vec<u8> {
    let write = |body| Message { id: request.id, sender, passive: false, leaving: false, body }.to_bytes();
    let key = if let Body::FindValue { key, .. } = request.body { key } else { WANTED.into() };
    match answer {
        Answer::Bytes(operation, body) => {
            let mut datagram = [&write(Body::Ping), body].concat();
            let len = datagram.len() as u32 - 23;
            datagram[19..23].copy_from_slice(&len.to_le_bytes());
            datagram[23] = operation % 10;
            datagram
        }
        Answer::Pong(ip) => write(Body::Pong { seen_as: (ip, 1).into() }),
        Answer::Nodes(nodes) => {
            write(Body::Nodes { token: vec![1], contacts: nodes.into_iter().take(30).map(contact).collect() })
        }
        Answer::Values(values, more) => write(Body::Values {
            values: values.into_iter().take(30).map(|parts| value(key, parts)).collect(),
            more: more.into_iter().take(30).map(|id| Kuid([id; 20])).collect(),
        }),
        Answer::Wait(_) => Vec::new(),
    }
}

fn check_bytes(datagram: &[u8]) {
    is_active_node(datagram);
    if let Ok(message) = Message::parse(datagram) {
        assert_eq!(Message::parse(&message.to_bytes()), Ok(message));
    }
}

libfuzzer_sys::fuzz_target!(|input: (&[u8], Vec<(u8, u8, Answer<'_>)>)| {
    let (datagram, steps) = input;
    check_bytes(datagram);

    let memory = Memory { usual_uptime_seconds: Some(MIN_UPTIME.as_secs()), ..Memory::new(Kuid([4; 20])) };
    let (mut dht, mut now, mut asked) = (Dht::new(&Servent, memory, [5, 6]), Tick::ZERO, Vec::new());
    (0..3).for_each(|network| dht.handle_seed(now, &Servent, ([203, 0, network, 1], 6346).into()));
    dht.search(now, &Servent, WANTED, Vec::new());
    for (which, id, answer) in steps {
        while let Some((to, request)) = dht.poll_datagram() {
            let request = Message::parse(&request).unwrap();
            assert!(is_public(to.ip()) && request.passive && request.id != Guid::default());
            asked.push((to, request));
        }
        if let Answer::Wait(millis) = answer {
            now += Duration::from_millis(millis.into());
            dht.handle_timeout(now, &Servent);
        } else if !asked.is_empty() {
            let (from, request) = asked.remove(usize::from(which) % asked.len());
            let datagram = reply(&request, Contact::new(Kuid([id; 20]), from), answer);
            check_bytes(&datagram);
            dht.handle_datagram(now, &Servent, from, &datagram);
        }
        assert!(dht.deadline(now) > now, "it would spin");
        while let Some(event) = dht.poll_event() {
            if let Event::Found(_, source) = event {
                let called = source.proxies.iter().chain((!source.firewalled).then_some(&source.addr));
                assert!(called.into_iter().all(|addr| is_public(addr.ip())));
            }
        }
    }
});
