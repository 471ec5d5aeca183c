//! Asking a firewalled source to call us.

use std::io;
use std::net::TcpStream;

use crate::client::leaf::Pusher;
use crate::client::uplink::Uplink;
use crate::wire::transfer::Firewalled;

/// The way that a hit came.
#[derive(Clone)]
pub struct Route {
    pub uplink: Pusher,
    pub index: u32,
}

/// Pushes `source` along the route of its hit, and waits for its call.
pub fn push(source: &Firewalled, route: Option<&Route>, servent: Option<&Uplink>) -> io::Result<TcpStream> {
    if servent.is_some_and(|servent| servent.relay().config().firewalled) {
        return Err(io::Error::other(
            "it is behind a firewall and so are we, so neither can call the other; forward a port to the servent",
        ));
    }
    let route =
        route.ok_or_else(|| io::Error::other("it is firewalled, and no search has found a way to it"))?;
    route.uplink.push(source.servent, route.index)
}
