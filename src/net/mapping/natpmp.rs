//! NAT-PMP (RFC 6886): one datagram to the gateway, and one back. Every number is big-endian.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use super::router::{Mapping, Protocol, Router, Transport};

pub const PORT: u16 = 5351;
const VERSION: u8 = 0;
const ASK_ADDRESS: u8 = 0;
/// Added to the operation in a reply.
const REPLY: u8 = 128;
/// The RFC doubles on for two minutes, but UPnP is waiting to be tried.
const WAITS_MS: [u64; 3] = [250, 500, 1000];

pub struct NatPmp {
    /// Connected, so that only the gateway is heard.
    socket: UdpSocket,
}

impl NatPmp {
    /// Succeeds if the gateway answers.
    pub fn find(local: IpAddr, gateway: SocketAddr) -> Result<NatPmp, String> {
        let socket = UdpSocket::bind((local, 0)).map_err(explain)?;
        socket.connect(gateway).map_err(explain)?;
        let router = NatPmp { socket };
        router.outside_ip().map(|_| router)
    }

    /// Returns the outside port and the seconds that were granted.
    fn map(&self, mapping: Mapping, outside_port: u16, seconds: u32) -> Result<(u16, u32), String> {
        let operation = if mapping.transport == Transport::Udp { 1 } else { 2 };
        let inside = mapping.inside_port.to_be_bytes();
        let request =
            [&[VERSION, operation, 0, 0][..], &inside, &outside_port.to_be_bytes(), &seconds.to_be_bytes()];
        // A late reply to a request that was sent twice must not pass for that of a removal.
        let answers = |body: &[u8; 8]| body[..2] == inside && (seconds > 0 || body[4..] == [0; 4]);
        let [_, _, high, low, seconds @ ..] = self.ask(&request.concat(), answers)?;
        Ok((u16::from_be_bytes([high, low]), u32::from_be_bytes(seconds)))
    }

    /// Returns what follows the result and the uptime in the reply.
    fn ask<const LEN: usize>(
        &self,
        request: &[u8],
        answers: impl Fn(&[u8; LEN]) -> bool,
    ) -> Result<[u8; LEN], String> {
        let mut buffer = [0; 64];
        for wait in WAITS_MS {
            self.socket.send(request).map_err(explain)?;
            let deadline = Instant::now() + Duration::from_millis(wait);
            while let Some(len) = self.receive(&mut buffer, deadline).map_err(explain)? {
                let [VERSION, operation, high, low, ref rest @ ..] = buffer[..len] else { continue };
                let body = rest.get(4..).and_then(<[u8]>::first_chunk).filter(|body| answers(body));
                match (u16::from_be_bytes([high, low]), body) {
                    _ if operation != REPLY + request[1] => {}
                    (0, Some(body)) => return Ok(*body),
                    (0, None) => {}
                    (result, _) => return Err(refusal(result).into()),
                }
            }
        }
        Err("no answer".into())
    }

    fn receive(&self, buffer: &mut [u8], deadline: Instant) -> io::Result<Option<usize>> {
        let left = deadline.saturating_duration_since(Instant::now());
        if left.is_zero() {
            return Ok(None);
        }
        self.socket.set_read_timeout(Some(left))?;
        match self.socket.recv(buffer) {
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted
                ) =>
            {
                Ok(None)
            }
            received => received.map(Some),
        }
    }
}

impl Router for NatPmp {
    fn protocol(&self) -> Protocol {
        Protocol::NatPmp
    }

    fn outside_ip(&self) -> Result<IpAddr, String> {
        self.ask::<4>(&[VERSION, ASK_ADDRESS], |_| true).map(IpAddr::from)
    }

    fn add(&self, mapping: Mapping, lease: Duration) -> Result<Duration, String> {
        match self.map(mapping, mapping.outside_port, lease.as_secs() as u32)? {
            (_, 0) => Err("it grants the port for no time".into()),
            (port, seconds) if port == mapping.outside_port => Ok(Duration::from_secs(seconds.into())),
            // Others are told our own port, so another would bring nobody.
            _ => self.remove(mapping).and(Err(mapping.taken())),
        }
    }

    fn remove(&self, mapping: Mapping) -> Result<(), String> {
        self.map(mapping, 0, 0).map(drop)
    }
}

fn refusal(result: u16) -> &'static str {
    match result {
        2 => "its settings forbid it",
        3 => "it is not on the Internet itself",
        4 => "it has no room for another mapping",
        _ => "it does not speak this version",
    }
}

fn explain(error: io::Error) -> String {
    match error.kind() {
        ErrorKind::ConnectionRefused => "no answer".into(),
        _ => error.to_string(),
    }
}
