//! `filbert preview`.

use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use argh::FromArgs;
use filbert::Settings;
use filbert::base::text::{printable, printable_json};
use filbert::base::units::Size;

use super::field::{Form, OnDisk, SWITCH};
use super::{Outcome, config};

/// List what folders would share and what not, without sharing anything.
#[derive(FromArgs)]
#[argh(subcommand, name = "preview", help_triggers("-h", "--help"))]
pub struct Preview {
    /// the folders, as for `run --share`
    #[argh(positional, arg_name = "DIR")]
    folders: Vec<String>,
    /// leave out what matches; may be repeated
    #[argh(option, arg_name = "GLOB")]
    exclude: Vec<String>,
    /// leave out what systems and download programs leave lying about [on]
    #[argh(option, arg_name = "on|off", from_str_fn(switch))]
    default_excludes: Option<bool>,
    /// take the folders and excludes from this file, unless they are given here
    #[argh(option, arg_name = "FILE")]
    config: Option<PathBuf>,
    /// print one JSON object for each file or folder
    #[argh(switch)]
    json: bool,
}

fn switch(text: &str) -> Result<bool, String> {
    SWITCH.parse(text, Path::new(""))
}

impl Preview {
    pub fn run(self) -> Outcome {
        let settings = self.settings()?;
        let mut verdicts = Vec::new();
        settings.share_selection().preview(settings.state_dir.as_deref(), |path, verdict| {
            verdicts.push((path.to_string_lossy().into_owned(), verdict.map_err(|why| why.to_string())));
        })?;
        verdicts.sort_by(|a, b| (a.1.is_err(), &a.0).cmp(&(b.1.is_err(), &b.0)));

        let mut out = BufWriter::new(io::stdout().lock());
        for (path, verdict) in &verdicts {
            if self.json {
                let (size, reason) = (verdict.as_ref().ok(), verdict.as_ref().err());
                let line = serde_json::json!({"path": path, "shared": size.is_some(), "size": size, "reason": reason});
                writeln!(out, "{}", printable_json(&line.to_string()))?;
                continue;
            }
            match verdict {
                Ok(size) => writeln!(out, "shared    {}  ({:#})", printable(path), Size(*size))?,
                Err(why) => writeln!(out, "left out  {}: {}", printable(path), printable(why))?,
            }
        }
        if !self.json {
            let sizes = verdicts.iter().filter_map(|(_, verdict)| verdict.as_ref().ok());
            let (shared, bytes) =
                (sizes.clone().count(), sizes.fold(0u64, |sum, &size| sum.saturating_add(size)));
            writeln!(out, "{shared} shared ({:#}), {} left out", Size(bytes), verdicts.len() - shared)?;
        }
        Ok(out.flush()?)
    }

    fn settings(&self) -> Result<Settings, String> {
        let mut settings = Settings::default();
        if let Some(path) = &self.config {
            config::apply(path, &mut settings)?;
        }
        if !self.folders.is_empty() {
            let folders = self.folders.iter().map(|folder| OnDisk("DIR").parse(folder, Path::new("")));
            settings.share = folders.collect::<Result<_, _>>()?;
        }
        if !self.exclude.is_empty() {
            settings.exclude = self.exclude.clone();
        }
        settings.default_excludes = self.default_excludes.unwrap_or(settings.default_excludes);
        if settings.share.is_empty() {
            return Err("there is no folder to preview; name one, as in `filbert preview ~/Music`".into());
        }
        Ok(settings)
    }
}
