//! The disk: scanning and hashing the shared folders, and uploading from them.
//!
//! [`Share::start`] runs one thread that keeps the catalog current. Each HTTP connection then gets a
//! thread of its own, within fixed limits, so no worker ever waits for a disk or a downloader.

mod connection;
mod file;
mod gate;
mod hash_cache;
mod library;
mod range;
mod request;
mod scanner;
mod upload;
mod walk;

use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crossbeam_channel::Sender;
use parking_lot::Mutex;

use self::gate::Gate;
use self::library::Library;
use self::scanner::Scanner;
use self::walk::Folders;
use crate::catalog::Catalog;
use crate::sys::state::StateDir;
use crate::wire::{Push, Responder};

/// Connections beyond the upload slots: idle ones, and those being told to come back later.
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
    /// Blocks until `bytes` more may be sent.
    fn throttle(&self, bytes: usize);
    /// Passes a push from `from` on to one of our leaves. False if it was not sent.
    fn push_proxy(&self, push: Push, from: IpAddr) -> bool;
}

#[derive(Clone, Debug)]
pub struct ShareConfig {
    pub folders: Vec<PathBuf>,
    /// Where hashes are kept between runs. It is never shared.
    pub state_dir: Option<StateDir>,
    pub upload_slots: usize,
}

impl Default for ShareConfig {
    fn default() -> ShareConfig {
        ShareConfig { folders: Vec::new(), state_dir: None, upload_slots: 8 }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum ShareError {
    #[error("cannot share {}: {cause}", folder.display())]
    Folder { folder: PathBuf, cause: io::Error },
    #[error("cannot start the thread that scans shared folders: {0}")]
    Thread(io::Error),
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
    /// Requests answered with 503.
    pub refused_uploads: u64,
}

/// What the scanner and the uploads have in common.
struct Context {
    network: Box<dyn Network>,
    library: Mutex<Arc<Library>>,
    stats: Mutex<ShareStats>,
    slots: Gate,
    stopped: AtomicBool,
}

impl Context {
    fn library(&self) -> Arc<Library> {
        self.library.lock().clone()
    }

    fn is_stopped(&self) -> bool {
        self.stopped.load(Ordering::Relaxed)
    }
}

/// The sharing half of a servent. Dropping it stops it.
pub struct Share {
    context: Arc<Context>,
    connections: Gate,
    calls: Gate,
    /// Dropping the sender wakes the scanner.
    scanner: Mutex<Option<(Sender<()>, JoinHandle<()>)>>,
}

impl Share {
    /// Checks the folders and returns; files are published as they are hashed. With no folders it
    /// still answers HTTP, which a push proxy needs.
    pub fn start(config: &ShareConfig, network: impl Network) -> Result<Share, ShareError> {
        let folders = Folders::new(&config.folders, config.state_dir.as_ref().map(StateDir::path))?;
        let context = Arc::new(Context {
            network: Box::new(network),
            library: Mutex::default(),
            stats: Mutex::default(),
            slots: Gate::new(config.upload_slots, CONNECTIONS_PER_IP),
            stopped: AtomicBool::new(false),
        });
        let mut scanner = None;
        if !config.folders.is_empty() {
            let (wake, woken) = crossbeam_channel::bounded(0);
            let task = Scanner::new(folders, config.state_dir.clone(), context.clone());
            scanner = Some((wake, spawn("scanner", move || task.run(&woken)).map_err(ShareError::Thread)?));
        }
        Ok(Share {
            context,
            connections: Gate::new(config.upload_slots.saturating_add(SPARE_CONNECTIONS), CONNECTIONS_PER_IP),
            calls: Gate::new(CALLS, CONNECTIONS_PER_IP),
            scanner: Mutex::new(scanner),
        })
    }

    /// Takes over an HTTP connection, of which `head` has been read. It does not block.
    pub fn serve(&self, mut stream: TcpStream, peer: SocketAddr, head: Vec<u8>) {
        let Some(pass) = self.connections.enter(peer.ip()) else {
            self.context.stats.lock().refused_uploads += 1;
            // A courtesy that is not worth waiting for.
            let _ = stream.set_nonblocking(true).and_then(|()| stream.write(&upload::busy(false)));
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
        let Some(call) = self.calls.enter(push.addr.ip()) else { return };
        let connections = self.connections.clone();
        self.spawn_transfer(push.addr, move |context| {
            let mut stream = TcpStream::connect_timeout(&push.addr, CALL_TIMEOUT)?;
            drop(call);
            let _pass = connections.enter(push.addr.ip()).ok_or(io::ErrorKind::ResourceBusy)?;
            stream.write_all(upload::giv(&context.library(), push).as_bytes())?;
            upload::serve(context, stream, push.addr, Vec::new())
        });
    }

    pub fn stats(&self) -> ShareStats {
        ShareStats { active_uploads: self.context.slots.inside() as u64, ..*self.context.stats.lock() }
    }

    /// Abandons the file being hashed and saves the hash cache. Uploads end within a second, but
    /// are not waited for.
    pub fn stop(&self) {
        self.context.stopped.store(true, Ordering::Relaxed);
        if let Some((wake, thread)) = self.scanner.lock().take() {
            drop(wake);
            if thread.join().is_err() {
                log::error!("the scanner of shared folders had failed");
            }
        }
    }

    fn spawn_transfer(
        &self,
        peer: SocketAddr,
        task: impl FnOnce(&Context) -> io::Result<()> + Send + 'static,
    ) {
        let context = self.context.clone();
        let spawned = spawn("upload", move || {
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

/// Starts a thread that gives way to the workers.
fn spawn(name: &str, task: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    thread::Builder::new().name(name.into()).spawn(|| {
        crate::sys::process::lower_thread_priority();
        task();
    })
}
