//! The router that leads from this machine to the Internet.

use std::net::Ipv4Addr;

/// The gateway of the default IPv4 route. Only Linux says which it is, so elsewhere there is none.
pub fn default_gateway() -> Option<Ipv4Addr> {
    from_routes(&std::fs::read_to_string("/proc/net/route").ok()?)
}

/// The table gives an address in hex, as the number that its bytes make on this machine.
fn from_routes(table: &str) -> Option<Ipv4Addr> {
    let default_route = |line: &str| {
        let fields: Vec<_> = line.split_whitespace().collect();
        let [_, "00000000", gateway, _, _, _, metric, "00000000", ..] = fields[..] else { return None };
        let gateway = Ipv4Addr::from(u32::from_str_radix(gateway, 16).ok()?.to_ne_bytes());
        Some((metric.parse::<u32>().ok()?, gateway))
    };
    let (_, gateway) = table.lines().filter_map(default_route).min()?;
    Some(gateway).filter(|gateway| !gateway.is_unspecified())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_route_with_the_lowest_metric_names_the_gateway() {
        let route = |to: [u8; 4], via: [u8; 4], metric: u32, mask: [u8; 4]| {
            let [to, via, mask] = [to, via, mask].map(u32::from_ne_bytes);
            format!("eth0\t{to:08X}\t{via:08X}\t0003\t0\t0\t{metric}\t{mask:08X}\t0\t0\t0\n")
        };
        let local =
            "Iface\tDestination\tGateway\n".to_owned() + &route([10, 0, 0, 0], [0; 4], 0, [255, 0, 0, 0]);
        assert_eq!(from_routes(&local), None);
        let two =
            local + &route([0; 4], [10, 0, 0, 1], 600, [0; 4]) + &route([0; 4], [10, 0, 0, 2], 100, [0; 4]);
        assert_eq!(from_routes(&two), Some(Ipv4Addr::new(10, 0, 0, 2)));
    }
}
