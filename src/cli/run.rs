//! `filbert run`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use argh::{CommandInfo, EarlyExit, FromArgs, SubCommand};
use filbert::servent::SettingsSource;
use filbert::{Servent, Settings};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::keys::{self, KEYS, Key};
use super::{Outcome, config, process};

/// Its flags come from [`KEYS`] and not from a derive, so that they can't drift from the file's keys.
#[derive(Default)]
pub struct Run {
    config: Option<PathBuf>,
    check: bool,
    flags: Vec<(&'static Key, String)>,
}

impl Run {
    pub fn run(self) -> Outcome {
        let settings = self.read()?;
        if self.check {
            settings.check()?;
            return Ok(io::stdout().write_all(config::render(&settings).as_bytes())?);
        }
        process::die_on_panic();
        let (allowed, wanted) = (filbert::sys::process::raise_file_limit(), settings.files_wanted());
        // From here on a signal waits for us, even one that comes while we start.
        let mut signals = Signals::new([SIGHUP, SIGINT, SIGTERM])?;
        let servent = Servent::start_from(settings, self)?;
        if allowed < wanted {
            log::warn!(
                "only {allowed} open files are allowed, and these settings may need {wanted}: \
                 raise the limit (ulimit -n) or lower --max-leaves"
            );
        }
        for _ in signals.forever().take_while(|&signal| signal == SIGHUP) {
            if let Err(error) = servent.reload() {
                log::error!("{error}; keeping the old blocklist and settings");
            }
        }
        log::info!("shutting down");
        servent.shutdown();
        Ok(())
    }
}

impl SettingsSource for Run {
    /// The defaults, then the file, then the flags.
    fn read(&self) -> Result<Settings, String> {
        let mut settings = Settings::default();
        if let Some(path) = &self.config {
            config::apply(path, &mut settings)?;
        }
        for (key, _) in &self.flags {
            (key.field)(&mut settings).clear_list();
        }
        for (key, value) in &self.flags {
            let set = (key.field)(&mut settings).set(value, Path::new(""));
            set.map_err(|problem| format!("bad value `{value}` for --{}: {problem}", key.name))?;
        }
        Ok(settings)
    }

    fn differences(&self, a: &Settings, b: &Settings) -> Vec<String> {
        config::differences(a, b)
    }
}

impl SubCommand for Run {
    const COMMAND: &'static CommandInfo =
        &CommandInfo { name: "run", short: &'\0', description: "Run a servent until it is told to stop." };
}

impl FromArgs for Run {
    fn from_args(_: &[&str], args: &[&str]) -> Result<Run, EarlyExit> {
        let (mut run, mut args) = (Run::default(), args.iter().copied().peekable());
        while let Some(arg) = args.next() {
            let (flag, attached) =
                arg.split_once('=').map_or((arg, None), |(flag, value)| (flag, Some(value)));
            let mut value = || {
                let next = || args.next_if(|next| !next.starts_with("--"));
                attached.or_else(next).ok_or(format!("{flag} needs a value"))
            };
            match flag {
                "-h" | "--help" | "help" => return Err(EarlyExit { output: help(), status: Ok(()) }),
                "--check" if attached.is_none() => run.check = true,
                "--config" if run.config.is_some() => Err("there can be only one --config".to_owned())?,
                "--config" => run.config = Some(value()?.into()),
                _ if flag.starts_with("--") => {
                    let key = keys::find(&flag[2..]).map_err(|nearest| {
                        let nearest = keys::nearest(&flag[2..], [nearest, "config", "check"]);
                        format!("unknown flag {flag}; the nearest known flag is --{nearest}")
                    })?;
                    let value = value().or_else(|missing| key.is_switch().then_some("on").ok_or(missing))?;
                    run.flags.push((key, value.to_owned()));
                }
                _ if flag.strip_prefix('-').is_some_and(|name| keys::find(name).is_ok()) => {
                    Err(format!("unexpected `{arg}`: flags have two dashes, as in -{flag}"))?
                }
                _ if Path::new(arg).is_dir() => {
                    Err(format!("unexpected `{arg}`: to share that folder, write `--share {arg}`"))?
                }
                _ => Err(format!("unexpected `{arg}`: each value needs a --flag of its own before it"))?,
            }
        }
        Ok(run)
    }
}

fn help() -> String {
    let entry = |flag: &str, help: &str| format!("  --{flag:<30} {help}\n");
    let mut text = format!("Usage: filbert run [OPTION]...\n\n{}\n\nOptions:\n", Run::COMMAND.description);
    text += &entry("config FILE", "TOML with the options below as keys; a flag wins over its key");
    text += &entry("check", "print the settings in force, and stop");
    let mut defaults = Settings::default();
    for key in KEYS {
        let field = (key.field)(&mut defaults);
        let default = field.value().to_string().replace(['"', '\''], "");
        let default = default.strip_prefix('[').and_then(|list| list.strip_suffix(']')).unwrap_or(&default);
        let help = if default.is_empty() { key.help.to_owned() } else { format!("{} [{default}]", key.help) };
        text += &entry(&format!("{} {}", key.name, field.placeholder()), &help);
    }
    text
}
