//! `filbert-load`: puts a Gnutella relay under load, and checks every delivery.
//!
//! ```text
//! runs -> traffic -> generator -> (relay) -> generator -> check -> report
//! ```
//!
//! Each of the [`runs`] makes a plan, which says which links exist and what they send. [`traffic`]
//! derives each message from its sequence number, so [`check`] knows what should arrive where without
//! remembering what was sent. One [`generator`] runs every plan.

mod args;
mod check;
mod generator;
mod relay;
mod report;
mod runs;
mod traffic;
mod variants;

use std::fmt::Display;
use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use serde::Serialize;

use crate::args::Args;
use crate::relay::{Bench, Subject, process};
use crate::runs::{chart, compare, ring, search, standard, trials, versus};

type Result<T, E = Box<dyn std::error::Error>> = std::result::Result<T, E>;

fn main() -> ExitCode {
    match run() {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::from(1),
        Err(error) => {
            eprintln!("filbert-load: {error}");
            ExitCode::from(2)
        }
    }
}

/// Says whether every condition held.
fn run() -> Result<bool> {
    let words: Vec<_> = std::env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned()).collect();
    let words: Vec<&str> = words.iter().map(String::as_str).collect();
    if let [relay::CHILD_FLAG, orders] = words[..] {
        return relay::serve(orders).map(|()| true);
    }
    if let Some(help) = Args::help(&words) {
        return print(&help).map(|()| true);
    }
    let args = Args::parse(&words)?;
    if args.version {
        return print(concat!("filbert-load ", env!("CARGO_PKG_VERSION"), "\n")).map(|()| true);
    }
    if args.scenario == ["list"] {
        return print(&trials::list()).map(|()| true);
    }
    args.validate()?;
    load(&args, &variants::of(&args, &words)?)
}

fn load(args: &Args, variants: &[Args]) -> Result<bool> {
    let (subjects, cores) = (args.subjects()?, process::allowed_cores());
    let (bench, subject) = (&Bench::new(args, &cores)?, &subjects[0]);
    if args.scenario == [ring::NAME] && *subject == Subject::Filbert {
        let ring = ring::run(bench, args.seed)?;
        report(args, &ring, ring.passed)
    } else if !args.scenario.is_empty() {
        let trials = trials::run(args, bench, subject)?;
        report(args, &trials, trials.passed)
    } else if args.compare {
        let comparison = compare::run(args, bench, &subjects)?;
        let passed = report(args, &comparison, comparison.passed)?;
        if let Some(path) = &args.svg {
            let written = std::fs::write(path, chart::draw(&comparison));
            written.map_err(|error| format!("cannot write {}: {error}", path.display()))?;
        }
        Ok(passed)
    } else if !variants.is_empty() {
        let versus = versus::run(args, variants, &cores, subject)?;
        report(args, &versus, versus.passed)
    } else if args.overload {
        let overload = search::overload(args, bench, subject)?;
        report(args, &overload, overload.overloaded.passed)
    } else if args.find_max {
        report(args, &search::find_peak(args, bench, subject)?, true)
    } else {
        let outcome = standard::run(args, bench, subject, args.rate())?;
        report(args, &outcome, outcome.passed)
    }
}

fn report(args: &Args, findings: &(impl Display + Serialize), passed: bool) -> Result<bool> {
    print(&if args.json { serde_json::to_string_pretty(findings)? + "\n" } else { findings.to_string() })?;
    if cfg!(debug_assertions) {
        eprintln!("This is a debug build; measure with --release.");
    }
    Ok(passed)
}

/// Unlike `print!`, this lets a reader such as `head` stop early.
fn print(text: &str) -> Result<()> {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}
