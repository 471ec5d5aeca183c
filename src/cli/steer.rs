//! The commands that tell a running servent one thing, and print its answer.

use std::io::{self, Write};
use std::path::PathBuf;

use argh::FromArgs;
use filbert::admin::report::Link;
use filbert::admin::{Reloaded, Shares};
use filbert::base::text::printable;
use filbert::base::units::Size;
use filbert::client::http::servent_host;
use filbert::share::FolderStatus;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::Outcome;
use super::remote::{NotFound, Remote, Which, print_json};
use super::table::counted;

/// Declares a command with the flags that all of these have, which argh has no way to share.
macro_rules! command {
    ($(#[$($about:tt)*])* $command:ident { $($fields:tt)* }) => {
        #[derive(FromArgs)]
        $(#[$($about)*])*
        pub struct $command {
            $($fields)*
            /// the servent's admin address (default: as its state folder says)
            #[argh(option, arg_name = "ADDR")]
            admin: Option<String>,
            /// the servent's state folder, which has its token (default ~/.local/state/filbert)
            #[argh(option, arg_name = "DIR")]
            state_dir: Option<PathBuf>,
            /// print the answer as JSON
            #[argh(switch)]
            json: bool,
        }

        impl $command {
            fn servent(&self) -> Result<Remote, NotFound> {
                Which::new(&self.admin, &self.state_dir).find()
            }
        }
    };
}
pub(super) use command;

command! {
    /// Link the running servent to another, and keep that link.
    #[argh(subcommand, name = "connect", help_triggers("-h", "--help"))]
    Connect {
        /// the other servent; without a port, 6346
        #[argh(positional, arg_name = "HOST:PORT")]
        address: String,
    }
}

command! {
    /// End a link of the running servent, and stop calling that host.
    #[argh(subcommand, name = "disconnect", help_triggers("-h", "--help"))]
    Disconnect {
        /// as it was given to `connect`, or as `status` shows it
        #[argh(positional, arg_name = "HOST:PORT")]
        address: String,
    }
}

command! {
    /// Make the running servent shun some addresses for good, or list those.
    #[argh(subcommand, name = "block", help_triggers("-h", "--help"))]
    Block {
        /// such as 192.0.2.7, 192.0.2.0/24 or 192.0.2.7-192.0.2.9
        #[argh(positional, arg_name = "RANGE")]
        range: Option<String>,
    }
}

command! {
    /// Undo a block.
    #[argh(subcommand, name = "unblock", help_triggers("-h", "--help"))]
    Unblock {
        /// one of those that `block` lists
        #[argh(positional, arg_name = "RANGE")]
        range: String,
    }
}

command! {
    /// Make the running servent look through its shared folders now.
    #[argh(subcommand, name = "rescan", help_triggers("-h", "--help"))]
    Rescan {}
}

command! {
    /// Make the running servent read its config file and blocklists again.
    #[argh(subcommand, name = "reload", help_triggers("-h", "--help"))]
    Reload {}
}

command! {
    /// Print the address that signs a browser in to the running servent's page.
    #[argh(subcommand, name = "page", help_triggers("-h", "--help"))]
    Page {}
}

#[derive(Deserialize)]
struct Range {
    range: String,
}

impl Connect {
    pub fn run(self) -> Outcome {
        let answer = self.servent()?.post("/links", json!({"address": servent_host(&self.address)}))?;
        show(answer, self.json, |link: Link| {
            vec![format!("linked to {} ({}, {})", self.address, link.role, link.agent)]
        })
    }
}

impl Disconnect {
    pub fn run(self) -> Outcome {
        #[derive(Deserialize)]
        struct Answer {
            closed: usize,
        }
        let answer = self.servent()?.delete("/links", &servent_host(&self.address))?;
        show(answer, self.json, |Answer { closed }| match closed {
            0 => vec![format!("no longer calling {}", self.address)],
            _ => vec![format!("disconnected from {}", self.address)],
        })
    }
}

impl Block {
    pub fn run(self) -> Outcome {
        #[derive(Deserialize)]
        struct Answer {
            blocks: Vec<String>,
        }
        let Some(range) = &self.range else {
            return show(self.servent()?.get("/blocks")?, self.json, |Answer { blocks }| {
                if blocks.is_empty() {
                    eprintln!("filbert: nothing has been blocked with `filbert block RANGE`");
                }
                blocks
            });
        };
        let answer = self.servent()?.post("/blocks", json!({"range": range}))?;
        show(answer, self.json, |Range { range }| vec![format!("blocked {range}")])
    }
}

impl Unblock {
    pub fn run(self) -> Outcome {
        let answer = self.servent()?.delete("/blocks", &self.range)?;
        show(answer, self.json, |Range { range }| vec![format!("unblocked {range}")])
    }
}

impl Rescan {
    pub fn run(self) -> Outcome {
        let answer = self.servent()?.post("/shares/rescan", json!({}))?;
        show(answer, self.json, |shares: Shares| {
            if shares.folders.is_empty() {
                return vec!["no folder is shared: see `filbert run --share`".into()];
            }
            let describe = |folder: &FolderStatus| match &folder.problem {
                Some(problem) => format!("{problem}; trying again"),
                None => {
                    let files = counted(folder.files as usize, "file");
                    format!("looking through {}, which had {files} ({:#})", folder.path, Size(folder.bytes))
                }
            };
            shares.folders.iter().map(describe).collect()
        })
    }
}

impl Reload {
    pub fn run(self) -> Outcome {
        let answer = self.servent()?.post("/reload", json!({}))?;
        show(answer, self.json, |reloaded: Reloaded| reloaded.lines())
    }
}

impl Page {
    pub fn run(self) -> Outcome {
        let servent = self.servent()?;
        // An address with a token that the servent refuses would help nobody.
        servent.get::<Value>("/blocks")?;
        // A browser sends no server what follows the `#`.
        let url = format!("http://{}/#token={}", servent.admin, servent.token.reveal());
        show(json!({"url": url}), self.json, |_: Value| vec![url.clone()])
    }
}

/// Prints an answer as it came, or as the lines that `describe` makes of it.
pub fn show<T: DeserializeOwned>(
    answer: Value,
    json: bool,
    describe: impl FnOnce(T) -> Vec<String>,
) -> Outcome {
    if json {
        return print_json(&answer);
    }
    let lines = describe(serde_json::from_value(answer)?);
    Ok(lines.iter().try_for_each(|line| writeln!(io::stdout(), "{}", printable(line)))?)
}
