//! Which names are left out of a share.

use std::path::Path;
use std::{fmt, io};

use globset::{GlobBuilder, GlobSet, GlobSetBuilder};
use percent_encoding::percent_decode_str;
use unicode_normalization::UnicodeNormalization;

use crate::share::error::ShareError;

const MAX_PATTERN: usize = 1024;

/// What programs leave lying about, by what it is. A pattern that ends in `/` names folders, and any
/// other names files, so that an album called `Live ~Tokyo~` is not taken for a backup.
#[rustfmt::skip]
const LITTER: &[(&str, &[&str])] = &[
    ("it holds deleted files or old versions", &[
        "$RECYCLE.BIN/", "RECYCLER/S-1-*/", "Network Trash Folder/", "#recycle/", "@Recycle/", "#snapshot/",
        "~snapshot/", "@Recently-Snapshot/", "lost+found/", "FOUND.[0-9][0-9][0-9]/",
    ]),
    ("the operating system made it", &[
        "System Volume Information/", "Thumbs.db", "ehthumbs*.db", "desktop.ini", "*.lnk", "hiberfil.sys",
        "pagefile.sys", "swapfile.sys", "*{:,\u{F03A}}Zone.Identifier", "__MACOSX/", "Icon\r",
        "Temporary Items/", "TheVolumeSettingsFolder/",
    ]),
    ("a network drive made it", &["@eaDir/", "@tmp/", "@__thumb/", "@Transcode/", "*@Syno{EAStream,Resource}"]),
    (UNFINISHED, &[
        "*.{part,partial,crdownload,opdownload,download,filepart,aria2,ytdl}", "*.{!qB,!ut,!bt,bc!,!sync}",
        "*.download/", "*.part.met", "*.part.met.{bak,seeds}", "*.part-Frag*", "Incomplete/",
        "INCOMPLETE[0-9a-f][0-9a-f][0-9a-f][0-9a-f][0-9a-f][0-9a-f][0-9a-f][0-9a-f]*",
    ]),
    ("it is a temporary file or a backup", &["*.tmp", "~$*", "*~", "#*#"]),
];
const UNFINISHED: &str = "it is an unfinished download";
/// aria2 and Firefox give a file its final name at once, and keep one of these beside it until it is whole.
const UNFINISHED_MARKS: [&str; 2] = [".aria2", ".part"];

/// Why something is not shared.
#[derive(Debug, thiserror::Error)]
pub enum LeftOut {
    #[error("its name starts with a dot")]
    Hidden,
    #[error("{0}")]
    Litter(&'static str),
    #[error("it matches --exclude {0}")]
    Excluded(String),
    #[error("it is the state folder")]
    StateDir,
    #[error("it is a link to a folder that is shared under its own name")]
    LinkToFolder,
    #[error("its name is not UTF-8; rename it, as convmv does")]
    NotUtf8,
    #[error("other servents would take its name for a path, and us for an attacker; rename it")]
    LooksLikePath,
    #[error("it is not a regular file")]
    Special,
    #[error("it is a link that leads out of what is shared; share the folder that it leads to")]
    LeadsOut,
    #[error(transparent)]
    Unreadable(#[from] io::Error),
}

impl LeftOut {
    /// Whether the owner may have meant to share it, and should be told.
    pub fn is_surprising(&self) -> bool {
        use LeftOut::{LeadsOut, LooksLikePath, NotUtf8, Special, Unreadable};
        matches!(self, NotUtf8 | LooksLikePath | Special | LeadsOut | Unreadable(_))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    File,
    Folder,
}

struct Rule {
    pattern: String,
    /// `None` for both.
    kind: Option<Kind>,
    /// `None` for a pattern of the user's.
    litter: Option<&'static str>,
}

/// The user's patterns and the default ones.
pub struct Excludes {
    globs: GlobSet,
    /// One for each glob.
    rules: Vec<Rule>,
    defaults: bool,
}

impl Excludes {
    pub fn new(patterns: &[String], defaults: bool) -> Result<Excludes, ShareError> {
        let (mut globs, mut rules) = (GlobSetBuilder::new(), Vec::new());
        let mut add = |glob: &str, rule: Rule| {
            let glob = GlobBuilder::new(glob).literal_separator(true).build();
            globs.add(glob.map_err(|error| bad(&rule.pattern, error.kind()))?);
            rules.push(rule);
            Ok(())
        };
        for pattern in patterns {
            let (glob, kind) = (to_glob(pattern)?, pattern.ends_with('/').then_some(Kind::Folder));
            // `Album [2020]` is more likely a name than a set of characters, so it counts as both.
            let as_name = glob.replace('[', "\\[").replace('{', "\\{").replace('}', "\\}");
            add(&glob, Rule { pattern: pattern.clone(), kind, litter: None })?;
            let _ = add(&as_name, Rule { pattern: pattern.clone(), kind, litter: None });
        }
        for &(what, patterns) in LITTER.iter().filter(|_| defaults) {
            for &pattern in patterns {
                let kind = Some(if pattern.ends_with('/') { Kind::Folder } else { Kind::File });
                add(&to_glob(pattern)?, Rule { pattern: pattern.to_owned(), kind, litter: Some(what) })?;
            }
        }
        let globs = globs.build().map_err(|error| bad(&patterns.join(" "), error.kind()))?;
        Ok(Excludes { globs, rules, defaults })
    }

    /// Judges the last name of `below`, which is a path in the share that goes by the paths `share`.
    pub fn judge(&self, share: &[&Path], below: &Path, kind: Kind) -> Result<(), LeftOut> {
        let name = below.file_name().unwrap_or_default();
        if name.as_encoded_bytes().starts_with(b".") {
            return Err(LeftOut::Hidden);
        }
        let first_match = |base: &Path, anchored_only: bool| {
            let matches = self.globs.matches(plain(&base.join(below).to_string_lossy()));
            let mut rules = matches.into_iter().map(|at| &self.rules[at]);
            rules.find(|rule| {
                rule.kind.is_none_or(|only| only == kind) && (rule.is_anchored() || !anchored_only)
            })
        };
        let by_full_path = || {
            let is_worth_trying = self.rules.iter().any(Rule::is_anchored);
            share.iter().filter(|_| is_worth_trying).find_map(|base| first_match(base, true))
        };
        match first_match(Path::new("/"), false).or_else(by_full_path) {
            Some(Rule { litter: Some(what), .. }) => Err(LeftOut::Litter(what)),
            Some(Rule { pattern, .. }) => Err(LeftOut::Excluded(pattern.clone())),
            None if looks_like_path(name.to_str().ok_or(LeftOut::NotUtf8)?) => Err(LeftOut::LooksLikePath),
            None => Ok(()),
        }
    }

    /// The name of the file that a neighbour called `mark` shows to be unfinished.
    pub fn marked_unfinished<'a>(&self, mark: &'a str) -> Option<(&'a str, LeftOut)> {
        let name = UNFINISHED_MARKS.iter().find_map(|suffix| mark.strip_suffix(suffix))?;
        self.defaults.then_some((name, LeftOut::Litter(UNFINISHED)))
    }
}

impl Rule {
    fn is_anchored(&self) -> bool {
        self.litter.is_none() && (self.pattern.starts_with('/') || self.pattern.starts_with("~/"))
    }
}

fn bad(pattern: &str, cause: impl fmt::Display) -> ShareError {
    ShareError::Pattern { pattern: pattern.to_owned(), cause: cause.to_string() }
}

/// A glob for paths that start with `/` at the share.
fn to_glob(pattern: &str) -> Result<String, ShareError> {
    let glob = plain(pattern.trim_end_matches('/'));
    Ok(match (glob.split_once('/'), std::env::home_dir()) {
        _ if glob.is_empty() => {
            return Err(bad(pattern, "it is empty; write a name or a pattern such as '*.log'"));
        }
        _ if glob.len() > MAX_PATTERN => {
            return Err(bad(pattern, format_args!("it has over {MAX_PATTERN} bytes")));
        }
        _ if glob.starts_with('!') => {
            return Err(bad(
                pattern,
                "a pattern can't take another back; for a name that starts so, write \\!",
            ));
        }
        (Some(("", _)), _) => glob,
        (Some((".", rest)), _) => format!("/{rest}"),
        (Some(("~", rest)), Some(home)) => {
            format!("{}/{rest}", globset::escape(plain(&home.to_string_lossy()).trim_end_matches('/')))
        }
        _ => format!("**/{glob}"),
    })
}

/// Without case, and with accents composed as a keyboard gives them and macOS does not.
fn plain(text: &str) -> String {
    if text.is_ascii() {
        text.to_ascii_lowercase()
    } else {
        text.nfc().flat_map(char::to_lowercase).collect()
    }
}

/// gtk-gnutella undoes `%XX`, takes `\` for `/`, and shuns a host whose hit then names `..` or no file.
fn looks_like_path(name: &str) -> bool {
    let decoded = percent_decode_str(name).decode_utf8_lossy();
    decoded.split('\0').any(|text| {
        let mut parts = text.rsplit(['/', '\\']);
        matches!(parts.next(), Some("" | "." | "..")) || parts.any(|part| part == "..")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether `path`, a folder if it ends in `/`, is left out of the share `/srv/incomplete/music`.
    fn is_left_out(excludes: &Excludes, path: &str) -> bool {
        let kind = if path.ends_with('/') { Kind::Folder } else { Kind::File };
        excludes
            .judge(&[Path::new("/srv/incomplete/music")], Path::new(path.trim_end_matches('/')), kind)
            .is_err()
    }

    #[test]
    fn litter_is_left_out_unless_the_defaults_are_off() {
        let (on, off) = (Excludes::new(&[], true).unwrap(), Excludes::new(&[], false).unwrap());
        let litter = "$Recycle.Bin/|RECYCLER/S-1-5-21/|a/@eaDir/|#recycle/|lost+found/|a/b/THUMBS.DB|Desktop.ini|\
            half film.mkv.part|a.iso.crdownload|a.mkv.!qB|a.bc!|001.part.met|a.zip.download/|~$letter.docx|notes~|\
            a.pdf:Zone.Identifier|Icon\r|INCOMPLETE0123456789abcdef0123456789abcdefsong.mp3|__MACOSX/";
        for path in litter.split('|') {
            assert!(is_left_out(&on, path) && !is_left_out(&off, path), "{path}");
        }
        for path in
            "Recycler/|Live ~Tokyo~/|film.part1.rar|Incomplete.ogg|part|Icon|50% off.pdf|a\\b".split('|')
        {
            assert!(!is_left_out(&on, path), "{path}");
        }
        assert!(is_left_out(&off, ".ssh/"));
    }

    #[test]
    fn a_pattern_means_what_its_writer_would_think() {
        for (pattern, out, kept) in [
            ("*.log", "a/b/Rip.LOG", "a.log.ogg"),
            ("private", "a/Private/", "privateer.ogg"),
            ("drafts/", "drafts/", "drafts"),
            ("live/*.wav", "a/live/b.wav", "live/c/b.wav"),
            ("live/**", "live/c/b.wav", "alive/b.wav"),
            ("/demo", "demo/", "a/demo/"),
            ("./demo", "demo/", "a/demo/"),
            ("/srv/incomplete/music/mine", "mine/", "a/mine/"),
            ("*.{cue,m3u}", "a.m3u", "a.mp3"),
            ("Album [2020]", "Album [2020]/", "Album [2021]/"),
            ("KÖLN", "Ko\u{308}ln/", "Koln/"),
            ("music/*", "music/a", "a"),
        ] {
            let excludes = Excludes::new(&[pattern.into()], false).unwrap();
            assert!(is_left_out(&excludes, out) && !is_left_out(&excludes, kept), "{pattern}");
        }
        for pattern in ["", "/", "[a", "{a", "!keep", &"a".repeat(2000)] {
            assert!(Excludes::new(&[pattern.into()], false).is_err(), "{pattern}");
        }
    }

    #[test]
    fn names_for_which_we_would_be_shunned_are_left_out() {
        for name in ["a\\..\\b", "a\\..", "a\\", "a\\.", "%2e%2e%2fa", "a%2F", "%2E", "%00"] {
            assert!(looks_like_path(name), "{name}");
        }
    }
}
