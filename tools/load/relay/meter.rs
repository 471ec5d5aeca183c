//! What the kernel has counted of a connection's incoming traffic.

use std::os::fd::AsRawFd;

/// The IPv4 and TCP headers of one packet, with timestamps.
pub const PACKET_OVERHEAD: u64 = 52;

#[derive(Clone, Copy, Debug, Default)]
pub struct Reading {
    pub payload_bytes: u64,
    /// Those that carried payload. Bare acknowledgements are the cost of the other direction.
    pub packets: u64,
}

impl Reading {
    pub fn on_the_wire(self) -> u64 {
        self.payload_bytes + PACKET_OVERHEAD * self.packets
    }
}

/// How much the links that were read both times have received in between.
pub fn growth(before: &[Option<Reading>], after: &[Option<Reading>]) -> Option<Reading> {
    let mut total = None;
    for (before, after) in before.iter().zip(after).filter_map(|(&before, &after)| before.zip(after)) {
        let total: &mut Reading = total.get_or_insert_default();
        total.payload_bytes += after.payload_bytes - before.payload_bytes;
        total.packets += after.packets.saturating_sub(before.packets);
    }
    total
}

/// Reads `TCP_INFO`. `None` outside Linux.
#[cfg(target_os = "linux")]
pub fn read(socket: &impl AsRawFd) -> Option<Reading> {
    // Offsets in `struct tcp_info` of <linux/tcp.h>, which only ever grows at its end.
    const BYTES_RECEIVED: usize = 128;
    const DATA_SEGS_IN: usize = 152;

    let mut info = [0u8; DATA_SEGS_IN + 4];
    let mut len = info.len() as libc::socklen_t;
    // SAFETY: the kernel writes at most `len` bytes, and `info` has that many.
    let status = unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::IPPROTO_TCP,
            libc::TCP_INFO,
            info.as_mut_ptr().cast(),
            &mut len,
        )
    };
    let info = info.get(..len as usize).filter(|_| status == 0)?;
    Some(Reading {
        payload_bytes: u64::from_ne_bytes(*info.get(BYTES_RECEIVED..)?.first_chunk()?),
        packets: u32::from_ne_bytes(*info.get(DATA_SEGS_IN..)?.first_chunk()?).into(),
    })
}

#[cfg(not(target_os = "linux"))]
pub fn read(_: &impl AsRawFd) -> Option<Reading> {
    None
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::io::{Read, Write};
    use std::net::{TcpListener, TcpStream};

    #[test]
    fn payload_and_packets_are_counted_in_one_direction() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut near = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let (mut far, _) = listener.accept().unwrap();
        for _ in 0..3 {
            far.write_all(&[0; 100]).unwrap();
            near.read_exact(&mut [0; 100]).unwrap();
            near.write_all(&[0; 7]).unwrap();
            far.read_exact(&mut [0; 7]).unwrap();
        }
        let reading = super::read(&near).unwrap();
        assert_eq!((reading.payload_bytes, reading.packets), (300, 3));
    }
}
