//! TCP options that not every system has.

use std::os::fd::AsFd;

/// Asks the kernel to take no more from us while `bytes` of `socket`'s output are unsent
/// (`TCP_NOTSENT_LOWAT`). Without the option the kernel only buffers more.
pub fn limit_unsent(socket: &impl AsFd, bytes: u32) {
    #[cfg(target_os = "linux")]
    let _ = socket2::SockRef::from(socket).set_tcp_notsent_lowat(bytes);
    #[cfg(not(target_os = "linux"))]
    let _ = (socket, bytes);
}
