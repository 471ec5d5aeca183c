//! Finding a running servent, and calling its control API.

use std::error::Error;
use std::io::{self, ErrorKind, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::time::Duration;

use filbert::admin::api::PREFIX;
use filbert::admin::{Code, Failure, Signpost, TOKEN_FILE, Token};
use filbert::base::text::printable_json;
use filbert::servent::DEFAULT_ADMIN;
use filbert::sys::state::StateDir;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Outcome;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const CALL_TIMEOUT: Duration = Duration::from_secs(35);
const MAX_ANSWER: u64 = 256 << 20;

/// Which servent a command is for: its `--admin` and `--state-dir`.
#[derive(Clone, Copy)]
pub struct Which<'a> {
    pub admin: Option<&'a str>,
    pub state_dir: Option<&'a Path>,
}

#[derive(Debug, thiserror::Error)]
pub enum NotFound {
    #[error("no servent is running{0}")]
    NotRunning(String),
    #[error("{0}")]
    NoAccess(String),
}

/// A running servent whose token we have.
pub struct Remote {
    /// `HOST:PORT`.
    pub admin: String,
    pub token: Token,
    folder: PathBuf,
    /// The address is the user's word, and not the servent's own.
    is_named: bool,
}

impl Which<'_> {
    pub fn new<'a>(admin: &'a Option<String>, state_dir: &'a Option<PathBuf>) -> Which<'a> {
        Which { admin: admin.as_deref(), state_dir: state_dir.as_deref() }
    }

    pub fn folder(&self) -> Option<PathBuf> {
        self.state_dir.map(Path::to_owned).or_else(StateDir::default_path)
    }

    /// The address that was given, or else the one that the servent has left in its state folder.
    pub fn admin(&self) -> Result<String, NotFound> {
        if let Some(admin) = self.admin {
            let admin = admin.trim_start_matches("http://").trim_end_matches('/');
            // A resolver would take a bare number for an address.
            if let Ok(port) = admin.strip_prefix(':').unwrap_or(admin).parse::<u16>() {
                return Ok(format!("{}:{port}", DEFAULT_ADMIN.ip()));
            }
            let has_port = admin.rsplit_once(':').is_some_and(|(_, port)| !port.ends_with(']'));
            return Ok(if has_port { admin.into() } else { format!("{admin}:{}", DEFAULT_ADMIN.port()) });
        }
        let folder = self.known_folder()?;
        match Signpost::read(&folder) {
            Ok(Some(addr)) => Ok(addr.to_string()),
            Ok(None) => Err(NotFound::NotRunning(format!(
                " with the state folder {}: start one with `filbert run`, or name another with --state-dir",
                folder.display()
            ))),
            Err(error) => Err(NotFound::NoAccess(format!("cannot read {}: {error}", folder.display()))),
        }
    }

    pub fn find(&self) -> Result<Remote, NotFound> {
        let admin = self.admin()?;
        knock(&admin).map_err(|error| NotFound::NotRunning(format!(" at {admin}: {error}")))?;
        let folder = self.known_folder()?;
        let token = Token::read(&folder).map_err(|error| {
            NotFound::NoAccess(format!(
                "cannot read the token in {}: {error}; name the state folder of the servent at {admin} with --state-dir",
                folder.join(TOKEN_FILE).display()
            ))
        })?;
        Ok(Remote { admin, token, folder, is_named: self.admin.is_some() })
    }

    /// For a command that can do without a servent. It is an error only if one that was named can't be used.
    pub fn find_if_any(&self) -> Result<Option<Remote>, NotFound> {
        match self.find() {
            Ok(remote) => Ok(Some(remote)),
            Err(_) if self.admin.is_none() && self.state_dir.is_none() => Ok(None),
            Err(NotFound::NotRunning(_)) => {
                eprintln!("filbert: that servent is not running, so this goes on without it");
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    fn known_folder(&self) -> Result<PathBuf, NotFound> {
        let why = "HOME is not set, so name the servent's state folder with --state-dir";
        self.folder().ok_or_else(|| NotFound::NoAccess(why.into()))
    }
}

impl Remote {
    pub fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, Box<dyn Error>> {
        self.call("GET", path, String::new())
    }

    pub fn post<T: DeserializeOwned>(&self, path: &str, body: Value) -> Result<T, Box<dyn Error>> {
        self.call("POST", path, body.to_string())
    }

    /// Deletes `item` from the list at `path`.
    pub fn delete<T: DeserializeOwned>(&self, path: &str, item: &str) -> Result<T, Box<dyn Error>> {
        self.call("DELETE", &format!("{path}/{}", utf8_percent_encode(item, NON_ALPHANUMERIC)), String::new())
    }

    /// If the servent refuses, the error is its [`Failure`].
    fn call<T: DeserializeOwned>(&self, method: &str, path: &str, body: String) -> Result<T, Box<dyn Error>> {
        #[derive(Deserialize)]
        struct Refusal {
            error: Failure,
        }
        let admin = &self.admin;
        let request = ureq::http::Request::builder()
            .method(method)
            .uri(format!("http://{admin}{PREFIX}{path}"))
            .header("Authorization", format!("Bearer {}", self.token.reveal()))
            .header("Content-Type", "application/json")
            .body(body)?;
        let (status, json) = exchange(request).map_err(|error| match self.is_named {
            true => format!("no answer from {admin} ({error}): is that a servent's admin port?"),
            false => format!("no answer from the servent at {admin}: {error}"),
        })?;
        let strange = |_| {
            format!(
                "{admin} is not the admin port of this version of Filbert; without --admin the servent is found by its state folder"
            )
        };
        if status == 200 {
            return Ok(serde_json::from_slice(&json).map_err(strange)?);
        }
        let Refusal { mut error } = serde_json::from_slice(&json).map_err(strange)?;
        if error.code == Code::Unauthorized {
            error.message = format!(
                "the servent at {admin} has another token than {}: name its state folder with --state-dir",
                self.folder.join(TOKEN_FILE).display()
            );
        }
        Err(error.into())
    }
}

/// Makes one request, straight to its host, and returns the status and the body.
pub fn exchange(request: ureq::http::Request<String>) -> Result<(u16, Vec<u8>), ureq::Error> {
    let config = ureq::Agent::config_builder().proxy(None).max_redirects(0).http_status_as_error(false);
    let mut response = config.timeout_global(Some(CALL_TIMEOUT)).build().new_agent().run(request)?;
    Ok((response.status().as_u16(), response.body_mut().with_config().limit(MAX_ANSWER).read_to_vec()?))
}

pub fn print_json(value: &impl Serialize) -> Outcome {
    Ok(writeln!(io::stdout(), "{}", printable_json(&serde_json::to_string_pretty(value)?))?)
}

fn knock(admin: &str) -> io::Result<()> {
    let mut failure = ErrorKind::AddrNotAvailable.into();
    for addr in admin.to_socket_addrs()? {
        match TcpStream::connect_timeout(&addr, CONNECT_TIMEOUT) {
            Ok(_) => return Ok(()),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}
