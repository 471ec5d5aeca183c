//! `filbert browse`.

use std::io::{self, Write};

use argh::FromArgs;
use filbert::base::text::printable;
use filbert::base::units::Size;
use filbert::client;

use super::Outcome;
use super::search::write_json;

/// List what a host shares.
#[derive(FromArgs)]
#[argh(subcommand, name = "browse", help_triggers("-h", "--help"))]
pub struct Browse {
    /// the servent to ask
    #[argh(positional, arg_name = "HOST:PORT")]
    host: String,
    /// print one JSON object for each file
    #[argh(switch)]
    json: bool,
}

impl Browse {
    pub fn run(self) -> Outcome {
        let mut out = io::stdout();
        let mut files = client::browse(&self.host)?.peekable();
        if files.peek().is_none() {
            eprintln!("filbert: {} shares nothing", self.host);
        }
        for found in files {
            let found = found?;
            if self.json {
                write_json(&mut out, &found)?;
                continue;
            }
            writeln!(out, "{}  ({:#})", printable(&found.name), Size(found.size))?;
            if let Some(magnet) = found.magnet() {
                writeln!(out, "     {magnet}")?;
            }
        }
        Ok(())
    }
}
