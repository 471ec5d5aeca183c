//! The disk: scanning and hashing the shared folders, and uploading from them.
//!
//! Each shared folder has a thread that follows its files, and each HTTP connection has one within
//! fixed limits, so no worker ever waits for a disk or a downloader.

mod connection;
mod content;
mod dead_ends;
mod error;
mod file;
mod folders;
mod gate;
mod library;
pub mod mesh;
mod range;
mod request;
mod response;
mod running;
mod slots;
mod upload;

use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub use self::content::Partial;
use self::dead_ends::DeadEnds;
pub use self::error::ShareError;
use self::folders::Folders;
pub use self::folders::{FolderState, FolderStatus, LeftOut, Selection};
use self::gate::Gate;
use self::library::Library;
use self::mesh::Mesh;
use self::running::Running;
pub use self::running::UploadStatus;
use self::slots::Slots;
use crate::catalog::Catalog;
use crate::sys::process::spawn_background;
use crate::sys::state::StateDir;
use crate::sys::tcp::Stream;
use crate::wire::datagram::Holding;
use crate::wire::transfer::Firewalled;
use crate::wire::{Push, Responder, Sha1Urn};

/// Connections beyond the upload slots and the queue: idle ones, and those being told to come back later.
const SPARE_CONNECTIONS: usize = 32;
const CONNECTIONS_PER_IP: usize = 4;
/// Pushes being dialled at once. They have their own limit, as most of them lead nowhere.
const CALLS: usize = 8;
const CALL_TIMEOUT: Duration = Duration::from_secs(10);

/// What sharing needs from the servent around it.
pub trait Network: Send + Sync + 'static {
    /// The shared files have changed.
    fn publish(&self, catalog: Arc<Catalog>);
    /// How we describe ourselves to a peer whose connection has `local` as our end.
    fn responder(&self, local: SocketAddr) -> Responder;
    /// How others can push us, unless they can call us.
    fn as_firewalled(&self) -> Option<Firewalled>;
    /// Blocks until `bytes` more may be sent.
    fn throttle(&self, bytes: usize);
    /// Passes a push from `from` on to one of our leaves. False if it was not sent.
    fn push_proxy(&self, push: Push, from: IpAddr) -> bool;
    /// Whether `addr` may be called on the word of the peer at `from`, and so be named to it.
    fn may_call(&self, addr: SocketAddr, from: IpAddr) -> bool;
}

#[derive(Clone, Debug)]
pub struct ShareConfig {
    pub selection: Selection,
    /// Where hashes are kept between runs. It is never shared.
    pub state_dir: Option<StateDir>,
    pub upload_slots: usize,
}

impl Default for ShareConfig {
    fn default() -> ShareConfig {
        ShareConfig { selection: Selection::default(), state_dir: None, upload_slots: 8 }
    }
}

/// The state of sharing now, and totals since the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct ShareStats {
    pub files: u64,
    pub bytes: u64,
    pub files_to_hash: u64,
    pub hashed_files: u64,
    pub hashed_bytes: u64,
    pub active_uploads: u64,
    /// Files and ranges sent to their end.
    pub uploads: u64,
    pub uploaded_bytes: u64,
    /// Requests answered with 503 and no place in the queue.
    pub refused_uploads: u64,
}

type FindPartial = Box<dyn Fn(Sha1Urn) -> Option<Arc<dyn Partial>> + Send + Sync>;

/// What the uploads have in common.
struct Context {
    network: Arc<dyn Network>,
    folders: Folders,
    stats: Mutex<ShareStats>,
    upload_slots: usize,
    slots: Slots,
    mesh: Mutex<Mesh>,
    partials: OnceLock<FindPartial>,
    running: Running,
    stopped: AtomicBool,
}

impl Context {
    fn library(&self) -> Arc<Library> {
        self.folders.library()
    }

    fn partial(&self, urn: Sha1Urn) -> Option<Arc<dyn Partial>> {
        self.partials.get()?(urn)
    }

    fn is_stopped(&self) -> bool {
        self.stopped.load(Ordering::Relaxed)
    }
}

/// Answers for a [`Share`] without keeping it alive or touching the disk, so a worker may hold one.
#[derive(Clone, Debug)]
pub struct Stock(Weak<Context>);

impl Stock {
    /// What a HEAD pong tells of a file. The asker must be told only the alternates that it may call.
    pub fn holding(&self, urn: Sha1Urn) -> Option<Holding> {
        let (context, now) = (self.0.upgrade()?, Instant::now());
        let is_whole = context.library().with_urn(urn).next().is_some();
        let ranges = if is_whole { None } else { Some(context.partial(urn)?.verified().iter().collect()) };
        let alternates = context.mesh.lock().callable(urn, now);
        Some(Holding { ranges, queue: context.slots.load(now), alternates })
    }
}

/// The sharing half of a servent. Dropping it stops it.
pub struct Share {
    context: Arc<Context>,
    connections: Gate,
    calls: Gate,
    dead_ends: Arc<DeadEnds>,
}

impl Share {
    /// Returns without touching the folders; files are published as they are hashed. With no folders
    /// it still answers HTTP, which a push proxy needs.
    pub fn start(config: &ShareConfig, network: impl Network) -> Result<Share, ShareError> {
        let network = Arc::new(network);
        let audience = network.clone();
        let publish = move |catalog| audience.publish(catalog);
        let context = Arc::new(Context {
            network,
            folders: Folders::start(&config.selection, config.state_dir.clone(), publish)?,
            stats: Mutex::default(),
            upload_slots: config.upload_slots,
            slots: Slots::new(config.upload_slots),
            mesh: Mutex::default(),
            partials: OnceLock::new(),
            running: Running::default(),
            stopped: AtomicBool::new(false),
        });
        Ok(Share {
            context,
            connections: Gate::new(config.upload_slots.saturating_add(SPARE_CONNECTIONS), CONNECTIONS_PER_IP),
            calls: Gate::new(CALLS, CONNECTIONS_PER_IP),
            dead_ends: Arc::default(),
        })
    }

    /// Offers the running downloads that `find` gives, which must not block. Only the first call counts.
    pub fn offer_partials(&self, find: impl Fn(Sha1Urn) -> Option<Arc<dyn Partial>> + Send + Sync + 'static) {
        self.context.partials.get_or_init(|| Box::new(find));
    }

    pub fn stock(&self) -> Stock {
        Stock(Arc::downgrade(&self.context))
    }

    /// The shared folders and how each is doing.
    pub fn folders(&self) -> Vec<FolderStatus> {
        self.context.folders.statuses()
    }

    /// Has every folder walked again, and its unreadable files tried again. It does not block.
    pub fn rescan(&self) {
        self.context.folders.rescan();
    }

    /// Changes what is shared. It does not block, and after an error nothing has changed. A folder
    /// that is missing is no error: [`Selection::check`] finds that.
    pub fn select(&self, selection: &Selection) -> Result<(), ShareError> {
        self.context.folders.select(selection)
    }

    /// The files and ranges being sent, oldest first.
    pub fn uploads(&self) -> Vec<UploadStatus> {
        self.context.running.statuses()
    }

    /// Takes over an HTTP connection, of which `head` has been read. It does not block.
    pub fn serve(&self, mut stream: Stream, peer: SocketAddr, head: Vec<u8>) {
        let Some(pass) = self.connections.enter_beside(self.context.slots.waiting(), peer.ip()) else {
            self.context.stats.lock().refused_uploads += 1;
            // A courtesy that is not worth waiting for.
            let _ = stream
                .tcp()
                .set_nonblocking(true)
                .and_then(|()| stream.write(&response::busy(false).finish()));
            return;
        };
        self.spawn_transfer(peer, move |context| {
            let _pass = pass;
            upload::serve(context, stream, peer, head)
        });
    }

    /// Calls the address in a push, which the caller has found fit to dial, and serves HTTP there.
    /// It does not block.
    pub fn answer_push(&self, push: Push) {
        if self.dead_ends.contains(push.addr, Instant::now()) {
            return;
        }
        let Some(call) = self.calls.enter(push.addr.ip()) else { return };
        let (connections, dead_ends) = (self.connections.clone(), self.dead_ends.clone());
        self.spawn_transfer(push.addr, move |context| {
            let mut stream = TcpStream::connect_timeout(&push.addr, CALL_TIMEOUT)
                .inspect_err(|_| dead_ends.note(push.addr, Instant::now()))?;
            drop(call);
            let _pass = connections
                .enter_beside(context.slots.waiting(), push.addr.ip())
                .ok_or(io::ErrorKind::ResourceBusy)?;
            stream.write_all(upload::giv(&context.library(), push).as_bytes())?;
            upload::serve(context, Box::new(stream), push.addr, Vec::new())
        });
    }

    pub fn stats(&self) -> ShareStats {
        let folders = self.context.folders.totals();
        ShareStats {
            files: folders.files,
            bytes: folders.bytes,
            files_to_hash: self.folders().iter().map(|folder| folder.files_to_hash).sum(),
            hashed_files: folders.hashed_files,
            hashed_bytes: folders.hashed_bytes,
            active_uploads: self.context.running.count() as u64,
            ..*self.context.stats.lock()
        }
    }

    /// Saves the hashes. Hashing and uploads end within a second, but are not waited for, since their
    /// drive may hang.
    pub fn stop(&self) {
        self.context.stopped.store(true, Ordering::Relaxed);
        self.context.folders.stop();
    }

    fn spawn_transfer(
        &self,
        peer: SocketAddr,
        task: impl FnOnce(&Context) -> io::Result<()> + Send + 'static,
    ) {
        let context = self.context.clone();
        let spawned = spawn_background("upload", move || {
            if let Err(error) = task(&context) {
                log::debug!("HTTP with {peer} ended: {error}");
            }
        });
        if let Err(error) = spawned {
            log::warn!("cannot serve {peer}: {error}");
        }
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.stop();
    }
}
