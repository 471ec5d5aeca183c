//! Vendor messages.

use std::io::Read;

use filbert::wire::vendor::{self, Selector, Vendor};
use filbert::wire::{Guid, Hit, Kind, Push, ggep};

use crate::support::{Listener, Message, Peer, Script, Servent, eventually, http, settle};
use crate::{NOTHING, expect_drops, peers, servents};

/// Links a peer that speaks these vendor messages.
fn speaking(script: Script, selectors: &[Selector], servent: &Servent) -> Peer {
    let peer = script.header("Vendor-Message", "0.2").call(servent.addr);
    peer.send(&Message::supported(selectors));
    peer
}

#[test]
fn messages_supported_comes_first_and_only_to_those_who_ask() {
    let servent = Servent::start(&[]);
    let first = speaking(Script::leaf(), &[], &servent).wait_for("a first message", |_| true);
    let Some(Vendor::Supported(list)) = first.as_vendor() else { panic!("{first:?}") };
    assert_eq!((first.ttl, first.hops), (1, 0));
    for selector in [
        vendor::HOPS_FLOW,
        vendor::CONNECT_BACK,
        vendor::STATUS_REQUEST,
        vendor::STATUS_RESPONSE,
        vendor::PROXY_REQUEST,
        Selector(*b"GTKG", 7),
    ] {
        assert!(list.contains(selector), "{selector:?}");
    }
    for udp in [Selector(*b"LIME", 8), Selector(*b"LIME", 11), Selector(*b"LIME", 12)] {
        assert!(!list.contains(udp), "{udp:?}");
    }

    let [a, b] = peers(&servent, Script::ultrapeer());
    a.send(&Message::new(Kind::VENDOR, 3, *b"NONE\x01\0\x01\0unknown, and not relayed"));
    settle(&a, [&b]);
    assert_eq!(b.take(|message| message.kind == Kind::VENDOR), NOTHING);
}

#[test]
fn hops_flow_holds_back_queries_from_afar() {
    for script in [Script::ultrapeer(), Script::leaf()] {
        for servent in servents(&[]) {
            let a = Script::ultrapeer().call(servent.addr);
            let busy = speaking(script.clone(), &[], &servent).sharing(&["harbour"]);
            for (limit, passing) in [(3, 2), (2, 1), (255, 4)] {
                busy.send(&Message::vendor(&Vendor::HopsFlow(limit)));
                busy.sync();
                // The nearest goes last, and serves as the marker.
                let queries = [3, 2, 1, 0].map(|hops| Message::query("harbour", 3).at(3, hops));
                a.send_all(&queries);
                queries[4 - passing..].iter().for_each(|query| busy.expect(&query.stepped()));
                assert_eq!(busy.take_routed(), NOTHING);
            }
        }
    }
}

#[test]
fn a_connect_back_goes_to_the_askers_own_address() {
    for servent in servents(&[]) {
        let host = Listener::fresh();
        let leaf = speaking(Script::leaf().listening(&host), &[], &servent);
        leaf.send_all(&[(); 20].map(|()| Message::vendor(&Vendor::ConnectBack(host.addr.port()))));
        for _ in 0..3 {
            let mut greeting = Vec::new();
            host.accept().read_to_end(&mut greeting).unwrap();
            assert_eq!(greeting, b"\n\n");
        }
        expect_drops(&servent, "rate_limited", 17);
    }
}

#[test]
fn it_is_a_push_proxy_for_a_leaf_that_asks() {
    for servent in servents(&[]) {
        let (downloader, leaf) =
            (Listener::fresh(), speaking(Script::leaf(), &[vendor::PROXY_ACK], &servent));
        let node = format!("X-Node: {}", downloader.addr);
        let base32 = data_encoding::BASE32_NOPAD.encode(&leaf.id.0);
        let paths = [
            format!("/gnutella/push-proxy?ServerId={base32}&file=7"),
            format!("/gnet/push-proxy?guid={}&file=7", leaf.id),
        ];
        assert_eq!(http(servent.addr, &paths[0], &[&node]).0, 410);

        leaf.send(&Message::vendor(&Vendor::ProxyRequest).with_guid(Guid(leaf.id.0)));
        leaf.expect(&Message::vendor(&Vendor::ProxyAck(servent.addr)).with_guid(Guid(leaf.id.0)));
        for path in &paths {
            assert_eq!(http(servent.addr, path, &[&node]).0, 202);
            let push = leaf.next(Kind::PUSH);
            assert_eq!(
                Push::parse(&push.payload),
                Ok(Push { servent: leaf.id, index: 7, addr: downloader.addr })
            );
            assert!(push.ttl >= 1);
        }
        assert_eq!(http(servent.addr, &paths[0], &[]).0, 400);
        assert_eq!(http(servent.addr, "/gnet/push-proxy?guid=12", &[&node]).0, 400);

        drop(leaf);
        servent.wait_links(0);
        assert_eq!(http(servent.addr, &paths[0], &[&node]).0, 410);
    }
}

#[test]
fn a_firewalled_leaf_asks_for_a_push_proxy_and_names_it_in_its_hits() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("harbour.txt"), "at dawn").unwrap();
    let servent =
        Servent::start(&["--mode", "leaf", "--firewalled", "on", "--share", folder.path().to_str().unwrap()]);
    let ultrapeer = speaking(Script::ultrapeer(), &[vendor::PROXY_REQUEST], &servent);
    let request = ultrapeer.wait_for("a proxy request", |got| got.as_vendor() == Some(Vendor::ProxyRequest));
    ultrapeer
        .send(&Message::vendor(&Vendor::ProxyAck(([127, 3, 2, 1], 0x1234).into())).with_guid(request.guid));

    let hit = eventually("the folder to be shared", || {
        ultrapeer.send(&Message::query("harbour", 1));
        ultrapeer.take_routed().pop()
    });
    let hit = Hit::parse(&hit.payload).unwrap();
    assert_eq!((hit.needs_push, hit.servent.0), (true, request.guid.0));
    assert_eq!(ggep::find(hit.ggep, b"PUSH").unwrap().data().unwrap(), [127, 3, 2, 1, 0x34, 0x12]);
}
