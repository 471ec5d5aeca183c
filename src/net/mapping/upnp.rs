//! UPnP: a search by multicast, and then SOAP requests to the router that answered.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Duration;

use igd_next::{AddPortError, Gateway, GatewayIpVersion, PortMappingProtocol, SearchError, SearchOptions};

use super::router::{Mapping, Protocol, Router, Transport};

/// A router may put off its answer for three seconds, and then has two pages to serve.
const SEARCH_TIMEOUT: Duration = Duration::from_secs(5);
/// What the router's own pages call our mappings.
const DESCRIPTION: &str = "Filbert";

pub struct Upnp {
    gateway: Gateway,
    /// Our address on the router's network.
    local: IpAddr,
}

impl Upnp {
    /// Asks the whole local network, or only `router`.
    pub fn find(local: IpAddr, router: Option<SocketAddr>) -> Result<Upnp, String> {
        let mut options = SearchOptions::default();
        options.bind_addr = (local, 0).into();
        options.broadcast_address = router.unwrap_or(options.broadcast_address);
        options.allowed_gateway_ips.extend(router.map(|router| router.ip()));
        options.timeout = Some(SEARCH_TIMEOUT);
        options.gateway_ip_version = GatewayIpVersion::V4;
        let gateway = igd_next::search_gateway(options).map_err(|error| match error {
            SearchError::NoResponseWithinTimeout => "no answer".into(),
            error => error.to_string(),
        })?;
        // Connecting sends nothing, but makes the system choose our address.
        let route = UdpSocket::bind((local, 0))
            .and_then(|socket| socket.connect(gateway.addr).and(socket.local_addr()));
        Ok(Upnp { gateway, local: route.map_err(|error| error.to_string())?.ip() })
    }
}

impl Router for Upnp {
    fn protocol(&self) -> Protocol {
        Protocol::Upnp
    }

    fn outside_ip(&self) -> Result<IpAddr, String> {
        self.gateway.get_external_ip().map_err(|error| error.to_string())
    }

    fn add(&self, mapping: Mapping, lease: Duration) -> Result<Duration, String> {
        const FOR_EVER: u32 = 0;
        let inside = SocketAddr::new(self.local, mapping.inside_port);
        let add = |seconds| {
            self.gateway.add_port(protocol(mapping), mapping.outside_port, inside, seconds, DESCRIPTION)
        };
        let added = match add(lease.as_secs() as u32) {
            Err(AddPortError::OnlyPermanentLeasesSupported) => add(FOR_EVER),
            added => added,
        };
        added.map(|()| lease).map_err(|error| match error {
            AddPortError::PortInUse => mapping.taken(),
            AddPortError::ActionNotAuthorized => "its settings forbid it".into(),
            error => error.to_string(),
        })
    }

    fn remove(&self, mapping: Mapping) -> Result<(), String> {
        self.gateway.remove_port(protocol(mapping), mapping.outside_port).map_err(|error| error.to_string())
    }
}

fn protocol(mapping: Mapping) -> PortMappingProtocol {
    match mapping.transport {
        Transport::Tcp => PortMappingProtocol::TCP,
        Transport::Udp => PortMappingProtocol::UDP,
    }
}
