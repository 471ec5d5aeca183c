//! The commands, and what they have in common: the log and how they end.

mod browse;
mod config;
mod downloads;
mod field;
mod get;
mod keys;
mod last_search;
mod preview;
mod process;
mod remote;
mod results;
mod run;
mod search;
mod status;
mod steer;
mod table;
mod usage;

use std::error::Error;
use std::io::{self, Write};
use std::process::ExitCode;

use argh::{FromArgs, SubCommands};
use filbert::base::text::printable;
use log::{Level, LevelFilter};

type Outcome = Result<(), Box<dyn Error>>;

/// A fast, fair Gnutella servent.
#[derive(FromArgs)]
#[argh(help_triggers("-h", "--help", "help"))]
struct Filbert {
    /// print the version
    #[argh(switch, short = 'V')]
    version: bool,
    #[argh(subcommand)]
    command: Option<Command>,
}

#[derive(FromArgs)]
#[argh(subcommand)]
enum Command {
    Run(run::Run),
    Preview(preview::Preview),
    Status(status::Status),
    Search(search::Search),
    Get(get::Get),
    Downloads(downloads::Downloads),
    Browse(browse::Browse),
    Page(steer::Page),
    Connect(steer::Connect),
    Disconnect(steer::Disconnect),
    Block(steer::Block),
    Unblock(steer::Unblock),
    Rescan(steer::Rescan),
    Reload(steer::Reload),
}

impl Command {
    fn run(self) -> Outcome {
        start_log(if matches!(self, Command::Run(_)) { LevelFilter::Info } else { LevelFilter::Warn });
        match self {
            Command::Run(command) => command.run(),
            Command::Preview(command) => command.run(),
            Command::Status(command) => command.run(),
            Command::Search(command) => command.run(),
            Command::Get(command) => command.run(),
            Command::Downloads(command) => command.run(),
            Command::Browse(command) => command.run(),
            Command::Page(command) => command.run(),
            Command::Connect(command) => command.run(),
            Command::Disconnect(command) => command.run(),
            Command::Block(command) => command.run(),
            Command::Unblock(command) => command.run(),
            Command::Rescan(command) => command.run(),
            Command::Reload(command) => command.run(),
        }
    }
}

pub fn main() -> ExitCode {
    let Err(error) = dispatch() else { return ExitCode::SUCCESS };
    // The reader of our output, such as `head`, has seen enough.
    if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    eprintln!("filbert: {}", printable(&error.to_string()));
    error.downcast_ref().map_or(1, search::Failure::exit_code).into()
}

fn dispatch() -> Outcome {
    let args: Result<Vec<_>, _> = std::env::args_os().skip(1).map(|arg| arg.into_string()).collect();
    let args = args.map_err(|arg| format!("{arg:?} is not UTF-8"))?;
    let args: Vec<_> = args.iter().map(String::as_str).collect();
    let args = match args[..] {
        [] => vec!["--help"],
        // The parser would hand `help` to the command, as a word to search for or a host to call.
        ["help" | "-h" | "--help", command] => vec![command, "--help"],
        _ => args,
    };
    let output = match Filbert::from_args(&["filbert"], &args) {
        Ok(Filbert { version: false, command: Some(command) }) => return command.run(),
        Ok(_) => format!("filbert {}", env!("CARGO_PKG_VERSION")),
        Err(help) if help.status.is_ok() => help.output,
        Err(wrong) => {
            let commands: Vec<_> = Command::COMMANDS.iter().map(|command| command.name).collect();
            return Err(usage::explain(&args, &wrong.output, &commands).into());
        }
    };
    Ok(writeln!(io::stdout(), "{}", output.trim_end())?)
}

/// Logs to stderr, one line a record whatever a peer has put in it. `RUST_LOG` overrides `level`.
fn start_log(level: LevelFilter) {
    let mut logger = env_logger::Builder::new();
    logger.filter_level(level).parse_default_env().format(|out, record| {
        let text = printable(&record.args().to_string());
        let label = match record.level() {
            Level::Error => "error: ",
            Level::Warn => "warning: ",
            _ => "",
        };
        writeln!(out, "{} {label}{text}", out.timestamp_seconds())
    });
    logger.init();
}
