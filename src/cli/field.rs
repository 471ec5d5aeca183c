//! The kinds of value that a setting can have: how each is read, and how it is shown.

use std::fmt::Display;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use filbert::Settings;
use filbert::base::units::Size;
use filbert::net::{is_host_name, peer_name};
use filbert::wire::handshake::parse_endpoint;
use toml::Value;

/// A way to write values of type `T`.
pub trait Form<T> {
    /// Stands for the value in the help.
    fn placeholder(&self) -> String;
    /// A relative path starts at `folder`.
    fn parse(&self, text: &str, folder: &Path) -> Result<T, String>;
    fn show(&self, value: &T) -> Value;
}

/// One setting, borrowed from the settings that it is part of.
pub trait Field {
    fn placeholder(&self) -> String;
    /// Sets the value, or adds to a list.
    fn set(&mut self, text: &str, folder: &Path) -> Result<(), String>;
    fn value(&self) -> Value;
    /// Empties a list. False if this is none.
    fn clear_list(&mut self) -> bool {
        false
    }
}

pub fn one<'a, T>(place: &'a mut T, form: impl Form<T> + 'a) -> Box<dyn Field + 'a> {
    Box::new(One(place, form))
}

pub fn list<'a, T>(place: &'a mut Vec<T>, form: impl Form<T> + 'a) -> Box<dyn Field + 'a> {
    Box::new(List(place, form))
}

struct One<'a, T, F>(&'a mut T, F);

impl<T, F: Form<T>> Field for One<'_, T, F> {
    fn placeholder(&self) -> String {
        self.1.placeholder()
    }

    fn set(&mut self, text: &str, folder: &Path) -> Result<(), String> {
        self.1.parse(text.trim(), folder).map(|value| *self.0 = value)
    }

    fn value(&self) -> Value {
        self.1.show(self.0)
    }
}

struct List<'a, T, F>(&'a mut Vec<T>, F);

impl<T, F: Form<T>> Field for List<'_, T, F> {
    fn placeholder(&self) -> String {
        self.1.placeholder() + "..."
    }

    fn set(&mut self, text: &str, folder: &Path) -> Result<(), String> {
        self.1.parse(text.trim(), folder).map(|value| self.0.push(value))
    }

    fn value(&self) -> Value {
        Value::Array(self.0.iter().map(|value| self.1.show(value)).collect())
    }

    fn clear_list(&mut self) -> bool {
        self.0.clear();
        true
    }
}

/// `auto`, `on` or `off`, which two fields of the settings hold between them.
pub struct Firewalled<'a>(pub &'a mut Settings);

const FIREWALLED: Words<Option<bool>> = Words(&[("auto", None), ("on", Some(true)), ("off", Some(false))]);

impl Field for Firewalled<'_> {
    fn placeholder(&self) -> String {
        FIREWALLED.placeholder()
    }

    fn set(&mut self, text: &str, folder: &Path) -> Result<(), String> {
        let told = FIREWALLED.parse(text.trim(), folder)?;
        self.0.firewalled = told == Some(true);
        self.0.detect_firewall = told.is_none();
        Ok(())
    }

    fn value(&self) -> Value {
        let Settings { firewalled, detect_firewall, .. } = *self.0;
        FIREWALLED.show(&(firewalled || !detect_firewall).then_some(firewalled))
    }
}

/// A value, or a word such as `off` that stands for none.
pub struct Or<F>(pub F, pub &'static str);

impl<T, F: Form<T>> Form<Option<T>> for Or<F> {
    fn placeholder(&self) -> String {
        format!("{}|{}", self.0.placeholder(), self.1)
    }

    fn parse(&self, text: &str, folder: &Path) -> Result<Option<T>, String> {
        if text.eq_ignore_ascii_case(self.1) {
            return Ok(None);
        }
        self.0.parse(text, folder).map(Some).map_err(|problem| format!("{problem}, or `{}`", self.1))
    }

    fn show(&self, value: &Option<T>) -> Value {
        value.as_ref().map_or(self.1.into(), |value| self.0.show(value))
    }
}

/// One of a few words.
pub struct Words<T: 'static>(pub &'static [(&'static str, T)]);

pub const SWITCH: Words<bool> = Words(&[("on", true), ("off", false)]);

impl<T: Copy + PartialEq> Form<T> for Words<T> {
    fn placeholder(&self) -> String {
        self.0.iter().map(|&(word, _)| word).collect::<Vec<_>>().join("|")
    }

    fn parse(&self, text: &str, _: &Path) -> Result<T, String> {
        let found = self.0.iter().find(|(word, _)| word.eq_ignore_ascii_case(text));
        found
            .map(|&(_, value)| value)
            .ok_or_else(|| format!("expected {}", self.placeholder().replace('|', " or ")))
    }

    fn show(&self, value: &T) -> Value {
        self.0.iter().find(|(_, meant)| meant == value).expect("every value has a word").0.into()
    }
}

/// A number in a range.
impl<T: FromStr + Display + PartialOrd> Form<T> for RangeInclusive<T> {
    fn placeholder(&self) -> String {
        "N".into()
    }

    fn parse(&self, text: &str, _: &Path) -> Result<T, String> {
        let number = text.parse().ok().filter(|number| self.contains(number));
        number.ok_or_else(|| format!("expected a number from {} to {}", self.start(), self.end()))
    }

    fn show(&self, value: &T) -> Value {
        value.to_string().parse().expect("TOML writes numbers as Rust does")
    }
}

/// A size in a range.
pub struct Bytes(pub RangeInclusive<u64>);

impl<T: Copy + TryFrom<u64> + TryInto<u64>> Form<T> for Bytes {
    fn placeholder(&self) -> String {
        "SIZE".into()
    }

    fn parse(&self, text: &str, _: &Path) -> Result<T, String> {
        let Size(bytes) = text.strip_suffix("/s").unwrap_or(text).parse()?;
        let fitting = bytes.try_into().ok().filter(|_| self.0.contains(&bytes));
        fitting.ok_or_else(|| {
            format!("expected a size from {} to {}", Size(*self.0.start()), Size(*self.0.end()))
        })
    }

    fn show(&self, &value: &T) -> Value {
        Size(value.try_into().unwrap_or(u64::MAX)).to_string().into()
    }
}

/// A duration with its unit, or a number of seconds.
pub struct Time(pub RangeInclusive<Duration>);

impl Form<Duration> for Time {
    fn placeholder(&self) -> String {
        "TIME".into()
    }

    fn parse(&self, text: &str, _: &Path) -> Result<Duration, String> {
        let seconds = || Duration::try_from_secs_f64(text.parse().ok()?).ok();
        let time = humantime::parse_duration(text).ok().or_else(seconds);
        time.filter(|time| self.0.contains(time)).ok_or_else(|| {
            let [least, most] = [*self.0.start(), *self.0.end()].map(humantime::format_duration);
            format!("expected a time from {least} to {most}, such as 250ms, 90s or 1h 30m")
        })
    }

    fn show(&self, &value: &Duration) -> Value {
        humantime::format_duration(value).to_string().into()
    }
}

/// An IP address and port. This is the port meant by an address that names none.
pub struct Address(pub u16);

impl Form<SocketAddr> for Address {
    fn placeholder(&self) -> String {
        "ADDR".into()
    }

    fn parse(&self, text: &str, _: &Path) -> Result<SocketAddr, String> {
        let text = text.replacen("localhost", "127.0.0.1", 1);
        let bare = || parse_endpoint(&text).map(|addr| SocketAddr::new(addr.ip(), self.0));
        let addr = text.parse().ok().or_else(bare);
        addr.ok_or_else(|| {
            format!("expected an IP address and port such as 127.0.0.1:{0} or [::1]:{0}", self.0)
        })
    }

    fn show(&self, value: &SocketAddr) -> Value {
        value.to_string().into()
    }
}

/// Text with this placeholder, which a function checks and puts in its usual form.
pub struct Text(pub &'static str, pub fn(&str) -> Result<String, &'static str>);

pub const HOST: Text =
    Text("NAME", |text| is_host_name(text).then(|| text.into()).ok_or("expected a host name"));
pub const URL: Text = Text("URL", |text| filbert::servent::check_cache_url(text).map(|_| text.into()));
pub const HOST_PORT: Text = Text("HOST:PORT", |text| {
    peer_name(text).ok_or("expected a host and a port, such as 192.0.2.1:6346, and one at a time")
});

impl Form<String> for Text {
    fn placeholder(&self) -> String {
        self.0.into()
    }

    fn parse(&self, text: &str, _: &Path) -> Result<String, String> {
        Ok(self.1(text)?)
    }

    fn show(&self, value: &String) -> Value {
        value.as_str().into()
    }
}

/// A file or folder with this placeholder.
pub struct OnDisk(pub &'static str);

impl Form<PathBuf> for OnDisk {
    fn placeholder(&self) -> String {
        self.0.into()
    }

    fn parse(&self, text: &str, folder: &Path) -> Result<PathBuf, String> {
        // No shell has seen a value in a file.
        let path = match (Path::new(text).strip_prefix("~"), std::env::home_dir()) {
            _ if text.is_empty() => return Err("expected a path".into()),
            (Ok(rest), Some(home)) => home.join(rest),
            _ => folder.join(text),
        };
        std::path::absolute(path).map_err(|error| error.to_string())
    }

    fn show(&self, value: &PathBuf) -> Value {
        value.display().to_string().into()
    }
}
