//! A whole servent: the relay, with sharing, downloads, saved state, bootstrap and the admin port around it.

mod blocklists;
mod bootstrap;
mod check;
mod control;
mod reload;
mod saved;
mod settings;
mod sharing;

use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{fmt, io};

use crossbeam_channel::{Receiver, Sender, select, tick};
use parking_lot::Mutex;

#[doc(hidden)]
pub use self::bootstrap::{check_url as check_cache_url, hosts_in_answer as hosts_in_cache_answer};
#[doc(hidden)]
pub use self::reload::SettingsSource;
use self::saved::Saved;
pub use self::settings::{DEFAULT_ADMIN, Settings};
use crate::admin::{self, Monitor, Signpost, Token};
use crate::client::Uplink;
use crate::client::queue::Queue;
use crate::client::searches::Searches;
use crate::net::mapping::PortMapper;
use crate::net::{DhtNode, Handoff, Relay};
#[doc(inline)]
pub use crate::node::{Mode, Repair};
use crate::share::{Share, ShareConfig};
use crate::wire::ServentId;

const SAVE_EVERY: Duration = Duration::from_secs(60);

/// Why a servent could not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting that can't work, or a file or folder that it names and that can't be used.
    #[error("{0}")]
    Settings(String),
    #[error("cannot use the state folder {}: {cause}", folder.display())]
    State { folder: PathBuf, cause: io::Error },
    #[error("cannot serve the admin pages on {addr}: {cause}; choose another port with --admin")]
    Admin { addr: SocketAddr, cause: io::Error },
    /// A port is busy, or the system has no more threads or descriptors.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// A running servent, on threads of its own. Dropping it says Bye on every link and saves its state.
///
/// It reports through the `log` crate, and leaves signals and panics to the program around it.
///
/// ```
/// use filbert::{Servent, Settings};
///
/// let mut settings = Settings::default();
/// settings.listen = vec!["127.0.0.1:0".parse()?];
/// settings.admin = None;
/// settings.state_dir = None;
///
/// let servent = Servent::start(settings)?;
/// assert_ne!(servent.local_addrs()[0].port(), 0);
/// servent.shutdown();
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Servent {
    parts: Arc<Parts>,
    admin: Option<admin::Server>,
    signpost: Option<Signpost>,
    /// Dropping the sender stops the threads that hold a receiver.
    keeper: Option<(Sender<()>, JoinHandle<()>)>,
}

struct Parts {
    relay: Relay,
    share: Share,
    saved: Saved,
    monitor: Monitor,
    uplink: Uplink,
    searches: Searches,
    queue: Queue,
    mapper: Option<PortMapper>,
    dht: Option<DhtNode>,
    /// Those in force. The lock also lets only one change be made at a time.
    settings: Mutex<Settings>,
    source: Box<dyn SettingsSource>,
}

impl Servent {
    /// Returns once it listens. Shared files are found as they are hashed, after that.
    pub fn start(settings: Settings) -> Result<Servent, Error> {
        Servent::start_from(settings.clone(), reload::Fixed(settings))
    }

    /// The same, for settings that a reload reads anew from `source`.
    #[doc(hidden)]
    pub fn start_from(settings: Settings, source: impl SettingsSource) -> Result<Servent, Error> {
        settings.check_values()?;
        let caches = bootstrap::caches(&settings).map_err(Error::Settings)?;
        // What is only worth a warning waits until nothing can fail, so that a failure is one line.
        let mut warnings = Vec::new();
        let mut blocklist = blocklists::read(&settings.blocklists, &mut warnings)?;
        let admin_port = open_admin_port(settings.admin, &mut warnings)?;
        let saved = Saved::open(settings.state_dir.as_deref(), &mut warnings)?;
        for range in saved.blocks() {
            blocklist.block(range);
        }

        let relay = Relay::start(settings.relay_config(saved.servent_id(), blocklist))?;
        relay.add_hosts(saved.hosts());
        let Settings { upload_slots, admin_hosts, .. } = settings.clone();
        let selection = settings.share_selection();
        let share = Share::start(
            &ShareConfig { selection, state_dir: saved.0.clone(), upload_slots },
            relay.clone(),
        )?;
        let monitor = Monitor::new(upload_slots, settings.max_upload);
        let uplink = Uplink::new(relay.clone());
        let dht = (settings.dht && relay.has_udp())
            .then(|| DhtNode::start(relay.clone(), saved.dht()))
            .transpose()?;
        let queue = Queue::start(settings.queue_config(), saved.0.clone(), uplink.clone(), dht.clone())?;
        queue.offers().switch(settings.share_partial);
        sharing::join(&share, &relay, queue.offers().clone());
        let searches = Searches::new(uplink.clone(), queue.clone());
        let mapping = settings.mapping_config(relay.local_addrs());
        let on_mapped = {
            let relay = relay.clone();
            move |outside| relay.on_port_mapped(outside)
        };
        let mapper = mapping.map(|config| PortMapper::start(config, on_mapped)).transpose()?;
        let (settings, source) = (Mutex::new(settings), Box::new(source));
        let parts = Arc::new(Parts {
            relay,
            share,
            saved,
            monitor,
            uplink,
            searches,
            queue,
            mapper,
            dht,
            settings,
            source,
        });
        let mut servent = Servent { parts: parts.clone(), admin: None, signpost: None, keeper: None };

        let (stop, stopped) = crossbeam_channel::bounded(0);
        if !caches.is_empty() {
            // Never joined, since a name look-up can't be interrupted.
            let (relay, stopped, kept) = (parts.relay.clone(), stopped.clone(), parts.saved.cache_rests());
            // It must not hold on to the state folder's lock once the servent has gone.
            let parts = Arc::downgrade(&parts);
            let keep = move |rests: &_| {
                parts.upgrade().into_iter().for_each(|parts| parts.saved.save_cache_rests(rests))
            };
            thread::Builder::new()
                .name("bootstrap".into())
                .spawn(move || bootstrap::run(&relay, &caches, kept, &keep, &stopped))?;
        }
        if let Some(listener) = admin_port {
            servent.serve_admin(listener, admin_hosts, &mut warnings)?;
        }
        let watched = servent.admin.is_some();
        let keeper =
            thread::Builder::new().name("keeper".into()).spawn(move || parts.keep(&stopped, watched))?;
        servent.keeper = Some((stop, keeper));

        warnings.iter().for_each(|warning| log::warn!("{warning}"));
        servent.local_addrs().iter().for_each(|addr| log::info!("listening on {addr}"));
        servent.admin_addr().inspect(|addr| log::info!("admin pages on http://{addr}/"));
        Ok(servent)
    }

    fn serve_admin(
        &mut self,
        listener: TcpListener,
        hosts: Vec<String>,
        warnings: &mut Vec<String>,
    ) -> io::Result<()> {
        let state_dir = self.parts.saved.0.as_ref();
        let token = Token::load_or_create(state_dir, warnings);
        let server = self.admin.insert(admin::serve(listener, hosts, token, self.parts.clone())?);
        match state_dir.map(|state_dir| Signpost::put_up(state_dir, server.addr())).transpose() {
            Ok(signpost) => self.signpost = signpost,
            Err(error) => {
                warnings.push(format!("cannot save the admin address ({error}), so commands need --admin"))
            }
        }
        Ok(())
    }

    /// Where it listens, with the ports that were picked for port 0.
    pub fn local_addrs(&self) -> &[SocketAddr] {
        self.parts.relay.local_addrs()
    }

    /// Where the admin pages are, if there are any.
    pub fn admin_addr(&self) -> Option<SocketAddr> {
        self.admin.as_ref().map(admin::Server::addr)
    }

    pub fn id(&self) -> ServentId {
        self.parts.relay.servent_id()
    }

    /// Reads the blocklists again, and returns how many entries they have. After an error the old
    /// ones still hold.
    pub fn reload_blocklists(&self) -> Result<usize, Error> {
        let settings = self.parts.settings.lock();
        Ok(self.parts.relay.replace_lists(blocklists::read_and_warn(&settings.blocklists)?))
    }

    /// Reads the settings and the blocklists again, and logs what has changed. After an error nothing has.
    #[doc(hidden)]
    pub fn reload(&self) -> Result<(), Error> {
        self.parts.reload_settings().map(drop)
    }

    /// The same as dropping it. It takes about a second at most, whatever the peers do.
    pub fn shutdown(self) {}
}

impl Drop for Servent {
    fn drop(&mut self) {
        // The router works on this while the rest shuts down.
        let _removal = self.parts.mapper.as_ref().map(PortMapper::stop);
        self.signpost = None;
        self.admin = None;
        self.parts.searches.stop_all();
        self.parts.queue.stop();
        self.parts.dht.iter().for_each(DhtNode::stop);
        if let Some((stop, keeper)) = self.keeper.take() {
            drop(stop);
            // A panic has been reported where it happened.
            let _ = keeper.join();
        }
        // Before the Byes, which would count against every neighbour as a link that ended.
        self.parts.save_hosts();
        self.parts.relay.shutdown();
        self.parts.share.stop();
    }
}

impl fmt::Debug for Servent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Servent").field("local_addrs", &self.local_addrs()).finish_non_exhaustive()
    }
}

impl Parts {
    /// The chores that would block a worker.
    fn keep(&self, stopped: &Receiver<()>, watched: bool) {
        let save = tick(SAVE_EVERY);
        let sample = if watched { tick(Monitor::SAMPLE_EVERY) } else { crossbeam_channel::never() };
        loop {
            select! {
                recv(stopped) -> _ => return,
                recv(save) -> _ => self.save_hosts(),
                recv(sample) -> _ => self.monitor.sample(&self.relay, self.share.stats()),
                recv(self.relay.handoffs()) -> handoff => match handoff {
                    Ok(Handoff::Giv { stream, head, .. }) => self.uplink.calls().take(stream, head),
                    Ok(handoff) => sharing::take(&self.share, handoff),
                    Err(_) => return,
                },
            }
        }
    }

    fn save_hosts(&self) {
        self.saved.save_hosts(&self.relay.known_hosts());
        self.dht.iter().for_each(|dht| self.saved.save_dht(&dht.memory()));
    }
}

/// Only a port that somebody chose is insisted on.
fn open_admin_port(
    addr: Option<SocketAddr>,
    warnings: &mut Vec<String>,
) -> Result<Option<TcpListener>, Error> {
    let Some(addr) = addr else { return Ok(None) };
    match TcpListener::bind(addr).map_err(|cause| Error::Admin { addr, cause }) {
        Err(error) if addr == DEFAULT_ADMIN => {
            warnings.push(format!("going on without admin pages: {error}"));
            Ok(None)
        }
        bound => bound.map(Some),
    }
}
