//! Files, the state folder, and every call that only Linux has, each with a portable fallback.

pub mod files;
pub mod gateway;
pub mod hints;
pub mod mounts;
pub mod process;
pub mod sparse;
pub mod state;
pub mod tcp;
