//! The connection to one source, made again whenever it is needed.

use std::io;
use std::time::Instant;

use super::super::member::Fault;
use super::super::plan::SourceId;
use super::super::source::{Source, may_reach};
use super::super::swarm::Swarm;
use super::pace::PACE;
use super::redirects::Redirects;
use crate::client::http::{Connection, Response, Url};
use crate::client::uplink::Uplink;

pub struct Line<'a> {
    swarm: &'a Swarm,
    id: SourceId,
    /// The servent that runs the download, if one does.
    servent: Option<&'a Uplink>,
    source: Source,
    redirects: Redirects,
    idle: Option<Connection>,
    /// The connection has done its part, so if it breaks, another is worth making.
    is_proven: bool,
}

impl<'a> Line<'a> {
    pub fn new(swarm: &'a Swarm, id: SourceId, source: Source, servent: Option<&'a Uplink>) -> Line<'a> {
        Line { swarm, id, servent, source, redirects: Redirects::default(), idle: None, is_proven: false }
    }

    pub fn source(&self) -> &Source {
        &self.source
    }

    /// The source's own URL, or the one that it has redirected us to.
    pub fn url(&self) -> &Url {
        self.redirects.target().map_or(&self.source.url, |(url, _)| url)
    }

    pub fn leads_to_servent(&self) -> bool {
        self.source.is_servent() && self.redirects.target().is_none()
    }

    /// The connection that was last given back, or a new one.
    pub fn take(&mut self) -> io::Result<Connection> {
        self.idle.take().map_or_else(|| self.connect(), Ok)
    }

    /// Keeps `connection` for the next request, if the rest of `response` allows that.
    pub fn give_back(&mut self, mut connection: Connection, response: &Response) {
        if connection.finish(response) {
            self.idle = Some(connection);
        } else {
            self.close(connection);
        }
    }

    pub fn close(&mut self, connection: Connection) {
        drop(connection);
        self.swarm.state.lock().member(self.id).hang_up();
    }

    /// Takes what an answer says of how to reach its sender.
    pub fn note(&mut self, response: &Response, connection: &Connection) {
        if let Some(server) = response.headers.get("Server") {
            PACE.lock().note_server(&self.url().host, server);
        }
        if self.leads_to_servent() && self.source.learn_proxies(&response.headers, connection.peer.ip()) {
            self.swarm.state.lock().member(self.id).source = self.source.clone();
        }
    }

    pub fn follow(&mut self, location: &str, response: &Response, connection: Connection) -> io::Result<()> {
        let asked = self.url().clone();
        self.is_proven = false;
        self.redirects.follow(&asked, location, connection.peer.ip())?;
        if self.url().has_origin_of(&asked) {
            self.give_back(connection, response);
        } else {
            self.close(connection);
        }
        Ok(())
    }

    /// The source has sent bytes of the file, or a reason to wait for them.
    pub fn prove(&mut self) {
        self.is_proven = true;
        self.redirects.note_progress();
    }

    /// After `fault`, either gets ready for a new connection or says why the source is lost.
    pub fn recover(&mut self, fault: Fault) -> Result<(), Fault> {
        let Fault::Io(error) = fault else { return Err(fault) };
        self.idle = None;
        self.swarm.state.lock().member(self.id).hang_up();
        if self.redirects.start_over() || std::mem::take(&mut self.is_proven) {
            return Ok(());
        }
        Err(Fault::Io(match self.redirects.target() {
            Some((url, _)) => io::Error::other(format!("after its redirect to {}, {error}", url.host)),
            None => error,
        }))
    }

    fn connect(&mut self) -> io::Result<Connection> {
        self.is_proven = false;
        self.await_pace()?;
        let connection = match self.redirects.target() {
            Some((url, named_by)) => url.dial(|addr| may_reach(addr, Some(named_by), self.servent))?,
            None => self.source.connect(self.servent)?,
        };
        let mut state = self.swarm.state.lock();
        if !state.is_running(self.id) {
            return Err(io::ErrorKind::ConnectionAborted.into());
        }
        state.member(self.id).source = self.source.clone();
        state.member(self.id).socket = Some(connection.socket().try_clone()?);
        Ok(connection)
    }

    fn await_pace(&self) -> io::Result<()> {
        loop {
            let Err(wait) = PACE.lock().try_call(&self.url().host, Instant::now()) else { return Ok(()) };
            if !self.swarm.pause(self.id, wait) {
                return Err(io::ErrorKind::ConnectionAborted.into());
            }
        }
    }
}
