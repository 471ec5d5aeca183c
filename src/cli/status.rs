//! `filbert status`.

use std::io::{self, Write};
use std::time::Duration;

use argh::FromArgs;

use super::Outcome;

/// Show the links and totals of a running servent.
#[derive(FromArgs)]
#[argh(subcommand, name = "status", help_triggers("-h", "--help", "help"))]
pub struct Status {
    /// its admin address (default 127.0.0.1:6347)
    #[argh(option, arg_name = "ADDR", default = "\"127.0.0.1:6347\".into()")]
    admin: String,
}

impl Status {
    pub fn run(self) -> Outcome {
        let json = self.fetch().map_err(|error| format!("no status from {}: {error}", self.admin))?;
        Ok(io::stdout().write_all(json.as_bytes())?)
    }

    fn fetch(&self) -> Result<String, ureq::Error> {
        let request = ureq::get(format!("http://{}/status", self.admin)).config();
        let request = request.proxy(None).timeout_global(Some(Duration::from_secs(10))).build();
        request.call()?.body_mut().with_config().limit(256 << 20).read_to_string()
    }
}
