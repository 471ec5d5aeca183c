//! Following a source's redirects, and asking it again when their target has expired.

use std::io;
use std::net::IpAddr;

use crate::client::http::{Url, invalid};

const MAX_HOPS: usize = 10;
/// A target may expire before its first byte, but one that does so again and again is dead.
const FRUITLESS_RETURNS: usize = 1;

/// Where a source has sent us.
#[derive(Debug, Default)]
pub struct Redirects {
    /// With the address that named it.
    target: Option<(Url, IpAddr)>,
    hops: usize,
    returns: usize,
}

impl Redirects {
    pub fn target(&self) -> Option<(&Url, IpAddr)> {
        self.target.as_ref().map(|(url, named_by)| (url, *named_by))
    }

    /// `named_by` has answered a request for `asked` with this `Location`.
    pub fn follow(&mut self, asked: &Url, location: &str, named_by: IpAddr) -> io::Result<()> {
        self.hops += 1;
        if self.hops > MAX_HOPS {
            return Err(invalid(format!("it redirects more than {MAX_HOPS} times")));
        }
        let target = asked.join(location).ok_or_else(|| {
            let start: String = location.chars().take(80).collect();
            invalid(format!("it redirects to {start}, which is no http or https URL"))
        })?;
        self.target = Some((target, named_by));
        Ok(())
    }

    /// Bytes of the file have come.
    pub fn note_progress(&mut self) {
        self.hops = 0;
        self.returns = 0;
    }

    /// The target has failed. Says whether to ask the source's own URL for a fresh one.
    pub fn start_over(&mut self) -> bool {
        let is_worth_it = self.target.is_some() && self.hops <= MAX_HOPS && self.returns < FRUITLESS_RETURNS;
        if is_worth_it {
            *self = Redirects { returns: self.returns + 1, ..Redirects::default() };
        }
        is_worth_it
    }
}
