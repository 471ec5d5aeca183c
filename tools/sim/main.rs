//! `filbert-sim`: many real nodes on virtual links and a virtual clock.

mod agenda;
mod chart;
mod host;
mod network;
mod options;
mod pipe;
mod progress;
mod report;
mod scenario;
mod setup;
mod tap;
mod topology;

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use crate::chart::Chart;
use crate::options::Options;

fn main() -> ExitCode {
    env_logger::Builder::from_env(env_logger::Env::default().default_filter_or("off")).init();
    match run(&argh::from_env()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("filbert-sim: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(options: &Options) -> Result<(), String> {
    let setup = options.setup()?;
    if let Some(dir) = &options.svg {
        std::fs::create_dir_all(dir).map_err(|error| format!("can't make {}: {error}", dir.display()))?;
    }
    let report = options.scenario.run(&setup);
    let text = if options.json { format!("{:#}\n", report.to_json()) } else { report.to_string() };
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(format!("can't print the report: {error}"))
        }
        _ => {
            options.svg.iter().try_for_each(|dir| report.charts.iter().try_for_each(|chart| draw(chart, dir)))
        }
    }
}

fn draw(chart: &Chart, dir: &Path) -> Result<(), String> {
    let path = dir.join(chart.name).with_extension("svg");
    std::fs::write(&path, chart.to_string())
        .map_err(|error| format!("can't write {}: {error}", path.display()))
}
