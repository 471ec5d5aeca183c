//! Browse host: everything that one servent shares.

use std::io::{self, Read};

use flate2::read::ZlibDecoder;

use super::Found;
use super::http::{Url, closed_early, invalid};
use crate::wire::{Frame, Kind};

const GNUTELLA_PACKETS: &str = "application/x-gnutella-packets";

/// Why a host's list could not be had, or not to its end.
#[derive(Debug, thiserror::Error)]
#[error("cannot browse {host}: {cause}")]
#[non_exhaustive]
pub struct BrowseError {
    pub host: String,
    pub cause: io::Error,
}

/// Asks `host`, which is a name or an address with an optional port, for its files. They are yielded
/// as they arrive, and an error ends them.
pub fn browse(host: &str) -> Result<impl Iterator<Item = Result<Found, BrowseError>>, BrowseError> {
    let failed = move |cause| BrowseError { host: host.to_owned(), cause };
    let mut listing = Some(Listing::open(host).map_err(failed)?);
    let batches = std::iter::from_fn(move || match listing.as_mut()?.next_batch() {
        Ok(batch) => batch.map(|files| files.into_iter().map(Ok).collect()),
        Err(cause) => listing.take().map(|_| vec![Err(failed(cause))]),
    });
    Ok(batches.flatten())
}

struct Listing {
    body: Box<dyn Read + Send>,
    host: std::net::SocketAddr,
    unread: Vec<u8>,
}

impl Listing {
    fn open(host: &str) -> io::Result<Listing> {
        let url =
            Url::of_servent(host).ok_or_else(|| invalid("expected HOST:PORT, such as 192.0.2.1:6346"))?;
        let mut connection = url.dial(|_| true)?;
        let mut request = url.get();
        request
            .header("Accept", GNUTELLA_PACKETS)
            .header("Accept-Encoding", "deflate")
            .header("Connection", "close");
        let response = connection.ask(request)?;
        if response.code != 200 {
            let status = &response.status;
            return Err(io::Error::other(format!(
                "it answered {status}: it is no servent, or does not list its files"
            )));
        }
        if response.headers.get("Content-Type").is_some_and(|kind| !kind.starts_with(GNUTELLA_PACKETS)) {
            return Err(invalid("it sent something other than a list of files: is that its Gnutella port?"));
        }
        let host = connection.peer;
        let deflated = response.headers.lists("Content-Encoding", "deflate");
        let body: Box<dyn Read + Send> =
            if deflated { Box::new(ZlibDecoder::new(connection)) } else { Box::new(connection) };
        Ok(Listing { body, host, unread: Vec::new() })
    }

    /// The files in the next message, or `None` at the end.
    fn next_batch(&mut self) -> io::Result<Option<Vec<Found>>> {
        loop {
            if let Some(frame) = Frame::parse(&self.unread).map_err(|error| invalid(error.to_string()))? {
                let payload = if frame.header().kind == Kind::HIT { frame.payload() } else { &[] };
                // Whatever it believes its address to be, this one has just worked.
                let here = |found| Found { source: self.host, needs_push: false, ..found };
                let files = Found::all_in(payload, self.host.ip()).map(here).collect();
                self.unread.drain(..frame.bytes().len());
                return Ok(Some(files));
            }
            let mut buffer = [0; 4096];
            match self.body.read(&mut buffer)? {
                0 if self.unread.is_empty() => return Ok(None),
                0 => return Err(closed_early()),
                len => self.unread.extend_from_slice(&buffer[..len]),
            }
        }
    }
}
