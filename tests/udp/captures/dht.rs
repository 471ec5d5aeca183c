//! gtk-gnutella's DHT messages, read and written, and given to the state machine, which has no socket.

use std::net::{IpAddr, SocketAddr};

use filbert::base::tick::Tick;
use filbert::dht::{Dht, Event, Host, MIN_UPTIME, Memory, SharedFile};
use filbert::overlay::may_dial;
use filbert::wire::dht::{Body, Kuid, Message, Value};
use filbert::wire::{ServentId, Sha1Urn};

use super::bytes;
use crate::rig::addr;

fn message(name: &str) -> Message {
    Message::parse(&bytes(&format!("udp/dht-{name}"))).unwrap()
}

fn value(name: &str) -> Value {
    let (Body::Store { mut values, .. } | Body::Values { mut values, .. }) = message(name).body else {
        panic!("{name} has no values")
    };
    values.remove(0)
}

/// A servent that shares this file, if any.
struct Servent(Option<SharedFile>);

impl Host for Servent {
    fn servent_id(&self) -> ServentId {
        ServentId([1; 16])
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
        self.0.filter(|file| wanted(file.urn))
    }
}

/// Runs the state machine for a minute. Each request gets the capture that `answer` names, with
/// only its id changed.
fn replay(dht: &mut Dht, servent: &Servent, mut answer: impl FnMut(&Body) -> &'static str) -> Tick {
    let mut now = Tick::ZERO;
    dht.handle_seed(now, servent, addr("100.65.16.1:6346"));
    loop {
        while let Some((to, request)) = dht.poll_datagram() {
            let mut reply = bytes(&format!("udp/dht-{}", answer(&Message::parse(&request).unwrap().body)));
            reply[..16].copy_from_slice(&request[..16]);
            dht.handle_datagram(now, servent, to, &reply);
        }
        if dht.deadline(now) > Tick::from_micros(60_000_000) {
            return now;
        }
        now = dht.deadline(now);
        dht.handle_timeout(now, servent);
    }
}

#[test]
#[ignore = "needs the captures"]
fn messages_are_read_and_written_alike() {
    for name in
        ["ping", "find-node", "found-node", "store", "store-ack", "find-value", "find-value-miss-reply"]
    {
        assert_eq!(message(name).to_bytes(), bytes(&format!("udp/dht-{name}")), "{name}");
    }
    assert_eq!(message("pong").body, Body::Pong { seen_as: addr("198.51.100.201:6346") });
}

#[test]
#[ignore = "needs the captures"]
fn a_search_follows_its_contacts_to_its_source() {
    let (servent, urn) = (Servent(None), Sha1Urn(value("value").key.0));
    let mut dht = Dht::new(&servent, Memory::new(Kuid([2; 20])), [3, 4]);
    dht.search(Tick::ZERO, &servent, urn, Vec::new());
    let mut misses = std::iter::once("find-value-miss-reply");
    replay(&mut dht, &servent, |request| match request {
        Body::Ping => "pong",
        _ => misses.next().unwrap_or("value"),
    });
    let Some(Event::Found(_, source)) = dht.poll_event() else { panic!("no source") };
    assert_eq!((source.addr, source.firewalled), (addr("198.51.100.212:6346"), false));
    assert!(matches!(dht.poll_event(), Some(Event::Ended(_))));
}

#[test]
#[ignore = "needs the captures"]
fn we_publish_what_it_would_and_read_its_receipt() {
    let theirs = value("store");
    let aloc = theirs.source().unwrap();
    let file =
        SharedFile { urn: Sha1Urn(theirs.key.0), size: aloc.size.unwrap(), tiger_root: aloc.tiger_root };
    let servent = Servent(Some(file));
    let memory = Memory { usual_uptime_seconds: Some(MIN_UPTIME.as_secs()), ..Memory::new(Kuid([2; 20])) };
    let (mut dht, mut stored) = (Dht::new(&servent, memory, [3, 4]), None);
    let now = replay(&mut dht, &servent, |request| match request {
        Body::Ping => "pong",
        Body::Store { token, values } => {
            stored = Some((token.clone(), values[0].clone()));
            "store-ack"
        }
        _ => "found-node",
    });
    assert_eq!(dht.stats(now).published, 1);

    let (token, ours) = stored.unwrap();
    assert!(matches!(message("found-node").body, Body::Nodes { token: given, .. } if given == token));
    assert_eq!((ours.key, ours.kind, ours.version), (theirs.key, theirs.kind, theirs.version));
    for id in ["firewalled", "length", "port", "ttroot"] {
        let field = |value: &Value| filbert::wire::ggep::find(&value.data, id.as_bytes()).unwrap().data();
        assert_eq!(field(&ours), field(&theirs), "{id}");
    }
}
