//! What a download knows of one source.

use std::io;
use std::net::{Shutdown, TcpStream};

use super::plan::SourceId;
use super::source::Source;
use super::tree::TreeOffer;
use crate::wire::transfer::ByteRanges;

/// Why a source is no longer used.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("it sent wrong bytes")]
    WrongBytes,
    #[error("its file has {theirs} bytes, not {ours}")]
    WrongSize { theirs: u64, ours: u64 },
    #[error("it answered {0}, and gave us no place in a queue")]
    Busy(String),
    #[error(transparent)]
    Io(#[from] io::Error),
}

#[derive(Debug)]
pub enum Status {
    Waiting,
    Running,
    /// Its bytes don't match the Tiger tree, which may be the tree's fault.
    Suspected,
    Failed(Fault),
}

/// Our wait for one of a source's upload slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Turn {
    /// Our place in its queue, from 1, if it keeps one.
    pub position: Option<u32>,
}

pub struct Member {
    pub source: Source,
    pub status: Status,
    /// It is running, but has told us to wait or has nothing that we lack.
    pub turn: Option<Turn>,
    /// `None` until it says that it has only a part of the file.
    pub held: Option<ByteRanges>,
    /// The first tree that it announced.
    pub tree: Option<TreeOffer>,
    /// It has sent bytes of the file.
    pub has_served: bool,
    /// Some of them have been checked against the tree in use, and were right.
    pub matches_tree: bool,
    /// Its last thread has not yet ended, so it can't be started again.
    pub has_thread: bool,
    /// Another source has called it bad, so it is tried last.
    pub is_doubted: bool,
    pub trials: u32,
    /// Those who had sent other bytes for a piece than this source did on its trial.
    pub contradicts: Vec<SourceId>,
    /// To interrupt its thread with.
    pub socket: Option<TcpStream>,
}

impl Member {
    pub fn new(source: Source, status: Status) -> Member {
        Member {
            source,
            status,
            turn: None,
            held: None,
            tree: None,
            has_served: false,
            matches_tree: false,
            has_thread: false,
            is_doubted: false,
            trials: 0,
            contradicts: Vec::new(),
            socket: None,
        }
    }

    /// Whether it is sending, or is being asked to.
    pub fn is_active(&self) -> bool {
        matches!(self.status, Status::Running) && self.turn.is_none()
    }

    pub fn hang_up(&mut self) {
        if let Some(socket) = self.socket.take() {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}
