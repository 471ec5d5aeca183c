//! Who gets a message.

pub mod walk;
