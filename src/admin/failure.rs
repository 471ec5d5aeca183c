//! Why a request was not carried out.

use serde::{Deserialize, Serialize};

use crate::client::{queue, searches};

/// The control API's errors are `{"error": Failure}`.
#[derive(Clone, Debug, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    pub code: Code,
    /// For people. It names the cause, and its wording may change.
    pub message: String,
}

/// For programs. A code keeps its name and its meaning.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Code {
    BadRequest,
    BadAddress,
    BadRange,
    BadQuery,
    BadMagnet,
    BadFolder,
    Unauthorized,
    ForeignHost,
    ForeignOrigin,
    NoRoute,
    NotFound,
    MethodNotAllowed,
    Finished,
    TooLarge,
    BadConfig,
    LimitReached,
    CannotSave,
    CannotConnect,
    Busy,
}

impl Code {
    pub fn status(self) -> u16 {
        use Code::*;
        match self {
            BadRequest | BadAddress | BadRange | BadQuery | BadMagnet | BadFolder => 400,
            Unauthorized => 401,
            ForeignHost | ForeignOrigin => 403,
            NoRoute | NotFound => 404,
            MethodNotAllowed => 405,
            Finished => 409,
            TooLarge => 413,
            BadConfig => 422,
            LimitReached => 429,
            CannotSave => 500,
            CannotConnect => 502,
            Busy => 503,
        }
    }
}

impl Failure {
    pub fn new(code: Code, message: impl ToString) -> Failure {
        Failure { code, message: message.to_string() }
    }
}

impl From<queue::Error> for Failure {
    fn from(error: queue::Error) -> Failure {
        let code = match error {
            queue::Error::Unknown(_) => Code::NotFound,
            queue::Error::Finished(_) => Code::Finished,
            queue::Error::Full => Code::LimitReached,
            queue::Error::Folder(_) => Code::BadFolder,
            queue::Error::Link(_) => Code::BadMagnet,
            queue::Error::Save(_) => Code::CannotSave,
        };
        Failure::new(code, error)
    }
}

impl From<searches::Error> for Failure {
    fn from(error: searches::Error) -> Failure {
        let code = match error {
            searches::Error::Unknown(_) => Code::NotFound,
            searches::Error::Full => Code::LimitReached,
            searches::Error::Query(_) => Code::BadQuery,
            searches::Error::Thread(_) => Code::Busy,
        };
        Failure::new(code, error)
    }
}
