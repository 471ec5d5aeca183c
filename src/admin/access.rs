//! What a servent leaves in its state folder for its owner's programs: the token, and where to send it.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use data_encoding::HEXLOWER;
use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;
use subtle::ConstantTimeEq;

use crate::net::from_this_machine;
use crate::sys::state::{self, StateDir};

/// Plain text, so that a script can `cat` it. The prefix is the format's version.
pub const TOKEN_FILE: &str = "api-token";
const TOKEN_PREFIX: &str = "v1_";
const TOKEN_BYTES: usize = 32;
const ADDRESS_FILE: &str = "admin.json";
const ADDRESS_VERSION: u32 = 1;

/// The secret that every call of the control API must show. It has no `Debug` or `Display`, so that
/// it can't be logged by accident.
#[derive(Clone)]
pub struct Token(String);

impl Token {
    /// The token of earlier runs, or a new one. If it can't be saved nobody can learn it, and the
    /// warning says so.
    pub fn load_or_create(state_dir: Option<&StateDir>, warnings: &mut Vec<String>) -> Token {
        let Some(folder) = state_dir.map(StateDir::path) else { return Token::random() };
        let path = folder.join(TOKEN_FILE);
        let is_private = || path.metadata().is_ok_and(|file| file.permissions().mode() & 0o077 == 0);
        match Token::read(folder) {
            Ok(token) if is_private() => return token,
            Ok(_) => warnings.push(format!("others could read {}, so it has a new token", path.display())),
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => warnings.push(format!("{} has a new token, since {error}", path.display())),
        }
        let token = Token::random();
        if let Err(error) = state::replace(&path, format!("{}\n", token.0).as_bytes()) {
            warnings.push(format!("cannot save {} ({error}), so nobody can use the API", path.display()));
        }
        token
    }

    /// The token in a state folder.
    pub fn read(folder: &Path) -> io::Result<Token> {
        let text = fs::read_to_string(folder.join(TOKEN_FILE))?;
        let is_whole =
            |digits: &str| HEXLOWER.decode(digits.as_bytes()).is_ok_and(|bits| bits.len() == TOKEN_BYTES);
        if !text.trim().strip_prefix(TOKEN_PREFIX).is_some_and(is_whole) {
            return Err(io::Error::new(ErrorKind::InvalidData, "it is damaged"));
        }
        Ok(Token(text.trim().into()))
    }

    fn random() -> Token {
        let mut bits = [0; TOKEN_BYTES];
        getrandom::fill(&mut bits).expect("the system has randomness");
        Token(format!("{TOKEN_PREFIX}{}", HEXLOWER.encode(&bits)))
    }

    /// Takes the same time however much of `shown` is right.
    pub fn is(&self, shown: &str) -> bool {
        self.0.as_bytes().ct_eq(shown.as_bytes()).into()
    }

    pub fn reveal(&self) -> &str {
        &self.0
    }
}

/// The file that gives a running servent's admin address. Dropping this removes it.
///
/// The servent keeps the file locked. One that a crash has left is not, so the token is never sent to
/// whoever has taken over the port.
#[derive(Debug)]
pub struct Signpost {
    path: PathBuf,
    _lock: File,
}

impl Signpost {
    pub fn put_up(state_dir: &StateDir, admin: SocketAddr) -> io::Result<Signpost> {
        let path = state_dir.path().join(ADDRESS_FILE);
        let file = state::write(&path, ADDRESS_VERSION, &from_this_machine(admin))?;
        flock(&file, FlockOperation::LockExclusive)?;
        Ok(Signpost { path, _lock: file })
    }

    /// The admin address of the servent that runs with this state folder, if one does.
    pub fn read(folder: &Path) -> io::Result<Option<SocketAddr>> {
        let path = folder.join(ADDRESS_FILE);
        let file = match File::open(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            opened => opened?,
        };
        match flock(&file, FlockOperation::NonBlockingLockShared) {
            Err(Errno::WOULDBLOCK) => state::read(&path, ADDRESS_VERSION).map(Some),
            locked => Ok(locked.map(|()| None)?),
        }
    }
}

impl Drop for Signpost {
    fn drop(&mut self) {
        // Unlocked, it means the same as none.
        let _ = fs::remove_file(&self.path);
    }
}
